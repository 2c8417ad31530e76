"""What distributions over several named variables share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from mogtorch.distributions.mixed import as_tensor, stacked
from mogtorch.errors import InputError, UnknownVariableError
from mogtorch.names import columns_by_name, nearest


class NamedDistribution(Distribution):
    """Variables come last, in the order of `names`. Index it by one for that marginal."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, names: Sequence[str], batch_shape: torch.Size) -> None:
        self.names = tuple(names)
        self._places = {name: at for at, name in enumerate(names)}
        super().__init__(batch_shape, torch.Size([len(names)]), validate_args=False)

    @property
    def marginals(self) -> Any:
        """Every variable on its own, as one distribution of batch shape `(*batch, d)`."""
        raise NotImplementedError

    @property
    def mean(self) -> Tensor:
        return self.marginals.mean

    @property
    def variance(self) -> Tensor:
        return self.marginals.variance

    def marginal(self, name: Any) -> Any:
        raise NotImplementedError

    def __getitem__(self, name: Any) -> Any:
        return self.marginal(name)

    def _place(self, key: Any) -> int:
        if type(key) is int and -len(self.names) <= key < len(self.names):
            return self._places.get(str(key), key % len(self.names))
        if not isinstance(key, str) or key not in self._places:
            hint = nearest(key, self.names, "variables")
            raise UnknownVariableError(f"no variable is named {key!r}; {hint}")
        return self._places[key]

    def _several(self, keys: Sequence[Any]) -> list[int]:
        places = [self._place(key) for key in keys]
        if not places or len(set(places)) < len(places):
            raise InputError("a marginal needs at least one variable, and each only once")
        return places

    def _by_name(self, value: Any, like: Tensor) -> Any:
        """A dict or a table with our names, as `(..., d)` in our order. Others pass through."""
        columns = columns_by_name(value, self.names)
        return value if columns is None else stacked([as_tensor(x, like) for x in columns], ())

    def _given(self, given: Any, like: Tensor) -> tuple[list[int], Tensor]:
        """The places of the variables that are given, and their values, `(..., *batch, k)`."""
        if not hasattr(given, "items") or not list(given.items()):
            raise InputError(f"condition takes a dict from names to values, not {given!r:.60}")
        places = [self._place(name) for name, _ in given.items()]
        if len(set(places)) < len(places) or len(places) == len(self.names):
            raise InputError("condition on each variable at most once, and leave at least one out")
        values = stacked([as_tensor(own, like) for _, own in given.items()], self.batch_shape)
        for at in (~values.isfinite()).reshape(-1, len(places)).any(0).nonzero()[:1, 0].tolist():
            raise InputError(f"{self.names[places[at]]!r} must be finite; leave it out if unknown")
        return places, values

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({len(self.names)} variables, batch {tuple(self.batch_shape)})"
        )
