import numpy as np
import pytest
import torch

from mogtorch.backends.reference.samples import sort_points
from mogtorch.fitting.preprocess.coreset import make_coreset
from mogtorch.fitting.preprocess.samples import as_ragged
from tests.samples import close, q, untidy


def points_of(*columns, weights=None):
    return sort_points(as_ragged(torch.tensor(np.stack(columns)), weights), None)[0].padded()


def test_sorting_merges_ties_and_drops_what_has_no_weight():
    weights = torch.tensor([[1.0, 2, 0, 3, 4], [1, 1, 1, 0, 1]]).double()
    points = points_of([2, 1, np.inf, 2, 5], [3, 2, 1, np.nan, 0], weights=weights)
    close(points.values, [[1, 2, 5, 5], [0, 1, 2, 3]])
    close(points.weights, [[2, 4, 4, 0], [1, 1, 1, 1]])
    assert points.lengths.tolist() == [3, 4]


@pytest.mark.parametrize("seed", range(8))
def test_a_summary_keeps_three_moments_and_smooth_averages(seed):
    x = untidy(seed, 10_000)
    values, weights, lengths = make_coreset(points_of(x), 128).points
    assert lengths <= 256
    assert (values.diff() > 0).all()
    x = x[~np.isnan(x)]
    for order in range(4):
        close((weights * values**order).sum(), (x**order).sum(), rtol=1e-10)
    close((weights * values.asinh()).sum() / len(x), np.arcsinh(x).mean(), atol=1e-4)


def test_a_short_variable_keeps_its_own_values():
    x = untidy(2, 5000)
    summary = make_coreset(points_of(x, untidy(0, 5000)), 128)
    values, counts = np.unique(x, return_counts=True)
    close(summary.points.values[0, : len(values)], values)
    close(summary.points.weights[0, : len(values)], counts)
    assert (summary.widths[0] == 0).all()


def test_points_are_added_where_a_cluster_is():
    smooth, clumped = q(10_040), np.r_[q(10_000), 0.3 + 1e-6 * q(40)]
    values, weights, lengths = make_coreset(points_of(smooth, clumped), 128).points
    assert lengths[0] <= 128 < lengths[1]
    close((weights * ((values - 0.3).abs() < 1e-5)).sum(1), [0, 40], atol=3)
