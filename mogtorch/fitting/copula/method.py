"""The correlation of a table's normal scores: full for few variables, and by factors for many."""

from torch import Tensor

from mogtorch.distributions.factors import Factors
from mogtorch.errors import InputError
from mogtorch.fitting.copula.factor_analysis import (
    MOST_FACTORS,
    factor_correlation,
    with_fewer_factors,
)
from mogtorch.fitting.copula.pairwise import full_correlation
from mogtorch.fitting.copula.ranks import Ranks, ranks_of
from mogtorch.fitting.notes import Flag, misstates_a_sum
from mogtorch.sources.table import Table

# A full matrix is for at most this many variables, with this many rows for each but the first.
MOST_FOR_FULL, ROWS_FOR_FULL = 64, 10
# One that was asked for may have this many.
LARGEST_FULL = 256


def fit_correlation(
    table: Table, weights: Tensor, varies: Tensor, size: int | str
) -> tuple[Factors, Flag]:
    """`weights` counts the rows, and `varies` marks the variables that can depend on others.

    `size` is a number of factors, "full" or "auto".
    """
    whole, weights = ranks_of(table, weights), weights[weights > 0]
    count = float(weights.sum())
    places = varies.nonzero().squeeze(1)
    ranks, d, more = whole.take(places), len(places), False
    if size == "full" and not (count > d and d <= LARGEST_FULL):
        raise InputError(
            f"factors='full' takes at most {LARGEST_FULL} variables, and more rows than variables; "
            "use 'auto' or a number"
        )
    if d < 2 or size == 0:
        model = Factors(weights.new_zeros(d, 0), weights.new_ones(d))
    elif size == "full" or (d <= MOST_FOR_FULL and count >= ROWS_FOR_FULL * (d - 1)):
        model = full_correlation(ranks, weights)
        model = model if isinstance(size, str) else with_fewer_factors(model, size, count)
    else:
        model = factor_correlation(ranks, weights, None if isinstance(size, str) else size)
        more = size == "auto" and model.loadings.shape[1] == MOST_FACTORS
    flags = Flag(Flag.AT_MAX_SIZE * more | Flag.POOR_FIT * _understates(model, ranks, weights))

    loadings = weights.new_zeros(len(whole.scores), model.loadings.shape[1])
    loadings[places] = model.loadings * (1 - 2 * (model.loadings.sum(0) < 0))
    return Factors(
        loadings, weights.new_ones(len(loadings)).index_copy(0, places, model.noise)
    ), flags


def _understates(model: Factors, ranks: Ranks, weights: Tensor) -> bool:
    """Whether the sum of the scores varies more in the data than in the model.

    Mean scores that spread by s keep between s**4 and s**2 of a correlation, and the model gets
    the benefit of that doubt.
    """
    shares, scores = weights / weights.sum(), ranks.scores.nan_to_num(0.0)
    seen = float(scores.sum(0).square() @ shares)
    spreads = (scores.square_() @ shares).sqrt()
    fitted = float((spreads @ model.loadings).square().sum() + spreads.square() @ model.noise)
    return misstates_a_sum(seen, fitted, float(weights.sum()))
