"""The losses between any source and any model."""

from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from mogtorch.api.univariate import Fit
from mogtorch.errors import InputError
from mogtorch.fitting.losses import source_cross_entropy, source_entropy
from mogtorch.names import position_names
from mogtorch.sources.batch import Batch, read_batch
from mogtorch.sources.table import Table


def cross_entropy(source: Any, model: Fit | Distribution, *, weights: Any = None) -> Tensor:
    """`-E[log f(X)]` for a source X and a model's density f, in nats, with the batch's shape.

    This is equation 3 of Poland and Shachter (1993). It is differentiable in the source's tensors
    and in the model's parameters. `source` and `weights` are as for `fit`. Named variables are
    matched to a `Fit` by name.

    >>> from mogtorch import GaussianMixture
    >>> round(cross_entropy([-1.0, 1.0], GaussianMixture([1], [0], [1])).item(), 4)
    1.4189
    """
    return source_cross_entropy(*_matched(source, weights, model), rounded=False)


def relative_entropy(source: Any, model: Fit | Distribution, *, weights: Any = None) -> Tensor:
    """`cross_entropy` less the source's own entropy: equation 4, the Kullback-Leibler divergence.

    For samples that entropy is the one of their frequencies, as in the paper's section 4. The
    result then trains a model just as well, but is no distance and may be negative.

    >>> from scipy.stats import expon
    >>> from mogtorch import GaussianMixture
    >>> round(relative_entropy(expon(), GaussianMixture([1], [1], [1])).item(), 7)
    0.4189385
    """
    batch, model = _matched(source, weights, model)
    loss = source_cross_entropy(batch, model, rounded=True)
    return loss - source_entropy(batch, loss)


def _matched(source: Any, weights: Any, model: Fit | Distribution) -> tuple[Batch, Distribution]:
    """A fit takes the order of the source's columns, if both have names of their own."""
    batch = read_batch(source, weights)
    for _, _, table in batch.groups:
        if isinstance(table, Table) and table.not_numeric.any():
            raise InputError(f"column {table.names[table.not_numeric.argmax()]!r} is not numeric")
    if not isinstance(model, Fit):
        return batch, model
    unnamed = any(own == position_names((len(own),)) for own in (batch.names, model.names))
    by_name = not unnamed or all(name in model for name in batch.names)
    if by_name and batch.batch_shape and len(model.batch_shape) == 1:
        model = model[list(batch.names)]
    return batch, model.distribution
