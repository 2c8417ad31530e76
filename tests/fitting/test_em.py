import numpy as np
import pytest
import torch
from scipy import stats

from mogtorch.fitting import em
from mogtorch.kernels.interface import Grid
from mogtorch.kernels.plain import hot_pass
from tests.samples import close, untidy

ROW = torch.zeros(1, dtype=torch.int64)


def problem(seed):
    rng = np.random.default_rng(seed)
    x, weights = untidy(8 * seed, 200), rng.dirichlet([5] * 200)
    start = np.stack([np.log([0.2, 0.3, 0.5]), rng.choice(x, 3), np.log([2, 2, 2])])
    floors = torch.full((1, 200), -5.0).double()
    grid = Grid(torch.tensor(x)[None], torch.tensor(weights)[None], floors, ROW + 200)
    return x, weights, grid, torch.tensor(start)[:, None]


@pytest.mark.parametrize("seed", range(4))
def test_a_step_is_equations_12_and_13(seed):
    x, weights, grid, start = problem(seed)
    log_weight, mean, log_std = start[:, 0].numpy()
    joint = np.exp(log_weight) * stats.norm.pdf(x[:, None], mean, np.exp(log_std))
    share = weights[:, None] * joint / joint.sum(1, keepdims=True)
    new_mean = x @ share / share.sum(0)
    variance = ((x[:, None] - new_mean) ** 2 * share).sum(0) / share.sum(0)
    step, loss = em.plain_steps(hot_pass, grid, ROW, start, 1)
    close(step[:, 0], [np.log(share.sum(0)), new_mean, np.log(variance) / 2], atol=1e-12)
    after = share.sum(0) * stats.norm.pdf(x[:, None], new_mean, np.sqrt(variance))
    close(loss, -weights @ np.log(after.sum(1)), atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_acceleration_never_raises_the_loss_and_ends_where_em_rests(seed):
    _, _, grid, start = problem(seed)
    tolerance = torch.tensor([1e-14]).double()
    runs = [em.descend(hot_pass, grid, ROW, start, em.Goal(tolerance, n, None)) for n in range(12)]
    assert (torch.cat([run.loss for run in runs]).diff() <= 1e-14).all()
    end = em.descend(hot_pass, grid, ROW, start, em.Goal(tolerance, 100, None))
    assert end.converged
    close(em.plain_steps(hot_pass, grid, ROW, end.parameters, 1)[0], end.parameters, atol=1e-6)


def test_rows_that_have_converged_cost_nothing():
    _, _, grid, start = problem(0)
    goal = em.Goal(torch.tensor([1e-12] * 2).double(), 100, None)
    done = em.descend(hot_pass, grid, ROW.repeat(2), start.repeat(1, 2, 1), goal).parameters
    rows = []

    def counting(grid, variable, *rest):
        rows.append(len(variable))
        return hot_pass(grid, variable, *rest)

    em.descend(counting, grid, ROW.repeat(2), torch.cat([done[:, :1], start], 1), goal)
    assert rows[0] == 2
    assert set(rows[1:]) == {1}
