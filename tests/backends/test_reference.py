import numpy as np
import pytest
import torch
from scipy import special, stats

from mogtorch.backends.interface import Detail, Grid, Stopping
from mogtorch.backends.reference.em import e_step, em_steps
from mogtorch.backends.reference.newton import damped_newton
from tests.samples import close, pass_problem, untidy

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
    step, loss = em_steps(e_step, grid, ROW, start, 1)
    close(step[:, 0], [np.log(share.sum(0)), new_mean, np.log(variance) / 2], atol=1e-12)
    after = share.sum(0) * stats.norm.pdf(x[:, None], new_mean, np.sqrt(variance))
    close(loss, -weights @ np.log(after.sum(1)), atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_acceleration_never_raises_the_loss_and_ends_where_em_rests(seed):
    _, _, grid, start = problem(seed)
    tolerance = torch.tensor([1e-14]).double()
    runs = [
        damped_newton(e_step, grid, ROW, start, Stopping(tolerance, n, None)) for n in range(12)
    ]
    assert (torch.cat([run.loss for run in runs]).diff() <= 1e-14).all()
    end = damped_newton(e_step, grid, ROW, start, Stopping(tolerance, 100, None))
    assert end.converged
    close(em_steps(e_step, grid, ROW, end.parameters, 1)[0], end.parameters, atol=1e-6)


def test_rows_that_have_converged_cost_nothing():
    _, _, grid, start = problem(0)
    stopping = Stopping(torch.tensor([1e-12] * 2).double(), 100, None)
    done = damped_newton(e_step, grid, ROW.repeat(2), start.repeat(1, 2, 1), stopping).parameters
    rows = []

    def counting(grid, variable, *rest):
        rows.append(len(variable))
        return e_step(grid, variable, *rest)

    damped_newton(counting, grid, ROW.repeat(2), torch.cat([done[:, :1], start], 1), stopping)
    assert rows[0] == 2
    assert set(rows[1:]) == {1}


def test_the_e_step_is_the_naive_formula():
    grid, variable, parameters = pass_problem(0, 50, 3)
    x, weights, log_min_std = (table[variable].numpy()[:, None] for table in grid[:3])
    log_weight, mean, log_std = parameters.numpy()[..., None]
    joint = log_weight + stats.norm.logpdf(x, mean, np.exp(log_std))
    share, z = special.softmax(joint, 1), (x - mean) / np.exp(log_std)
    score = np.concatenate([share, share * z, share * (z**2 - 1)], 1)
    result = e_step(grid, variable, parameters, Detail.CURVATURE)
    close(result.log_likelihood, (weights[:, 0] * special.logsumexp(joint, 1)).sum(1), rtol=1e-13)
    terms = [z**j for j in range(5)] + [log_min_std]
    close(result.sums, [(weights * share * term).sum(2) for term in terms], 1e-11, 1e-11)
    close(result.outer, (weights * score) @ score.transpose(0, 2, 1), 1e-11, 1e-11)
