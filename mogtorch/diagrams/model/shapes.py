"""The shapes of continuous nodes: fits and distributions, read as quantile functions."""

import math
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from mogtorch.diagrams.algebra.curves import Curve
from mogtorch.diagrams.algebra.tables import Table
from mogtorch.diagrams.algebra.workspace import current
from mogtorch.diagrams.model.expressions import Expression
from mogtorch.distributions.gaussians import normal_cdf
from mogtorch.distributions.shaped import ShapedMixture
from mogtorch.errors import InputError
from mogtorch.sources import from_scipy, from_torch
from mogtorch.sources.quadrature import by_rows

# PyTorch has no quantiles for these, so they come from SciPy's distribution with these arguments.
TWINS: dict[type, tuple[str, tuple[str, ...]]] = {
    distributions.Gamma: ("gamma", ("concentration", "rate")),
    distributions.InverseGamma: ("invgamma", ("concentration", "rate")),
    distributions.Beta: ("beta", ("concentration1", "concentration0")),
    distributions.StudentT: ("t", ("df", "loc", "scale")),
    distributions.FisherSnedecor: ("f", ("df1", "df2")),
}
# Their gradients are differences over this share of each parameter.
STEP = 1e-5
# Fewer rows than this cost less as one table, padding and all.
MANY_ROWS = 16


class Shape(Expression):
    """A batch of continuous distributions. It stands in the cases that a node is given.

    Shapes of one `family` can be stacked, and then share one `Curve`.
    """

    degree = 1
    batch_shape: tuple[int, ...] = ()
    family: Hashable = None
    # The SciPy or torch distribution that it was made from, if any.
    source: Any = None
    # The curve that holds it, and its first row there.
    _placed: tuple[Curve, int] | None = None

    @property
    def tensors(self) -> Sequence[Tensor]:
        return ()

    @property
    def like(self) -> Tensor | np.ndarray:
        """Numbers with its batch shape, and its device and dtype if it has those."""
        own = self.tensors
        return own[0].new_empty(self.batch_shape) if own else np.empty(self.batch_shape)

    def curve(self, others: Sequence[Any], requires_grad: bool) -> Curve:
        """With a row for each place in its flattened batch, and then in those of the others."""
        raise NotImplementedError


class MixtureShape(Shape):
    """A fit, atoms and all. Its curve is that of the part that is no atom.

    With an `origin`, the node's own scale has that mixture, and not a standard normal.
    """

    family = "mixture"
    # Whether it lists a discrete distribution whose states have no end.
    endless = False

    def __init__(
        self,
        mixture: ShapedMixture,
        dtype: torch.dtype = torch.float64,
        origin: ShapedMixture | None = None,
    ) -> None:
        self.mixture, self.dtype, self.origin = mixture, dtype, origin
        self.batch_shape = tuple(mixture.power.shape)
        self._components: MixtureShape | None = None

    @property
    def tensors(self) -> Sequence[Tensor]:
        return self.mixture

    @property
    def like(self) -> Tensor | np.ndarray:
        """Atoms alone may have come from plain numbers, which leave the dtype open."""
        own = self.mixture.power.to(self.dtype)
        return (
            np.empty(own.shape)
            if own.is_cpu and self.dtype is torch.float64 and not bool(self.mixture.stds.any())
            else own
        )

    @property
    def components(self) -> "MixtureShape":
        """With one more batch axis, along which each Gaussian is alone."""
        if self._components is None or any(x.requires_grad for x in self.mixture):
            self._components = MixtureShape(self.mixture.map(Tensor.double).components())
        return self._components

    def curve(self, others: Sequence[Any], requires_grad: bool) -> Curve:
        parts = [shape.mixture.map(_placed) for shape in (self, *others)]
        whole = ShapedMixture.stack(parts)
        support = torch.stack(whole.continuous().ends, 1)
        return Curve(partial(_of_mixture, whole), support, requires_grad)


class SciPyShape(Shape):
    def __init__(self, source: Any) -> None:
        self.source, self.batch_shape = source, from_scipy.batch_shape(source)
        self.family = None if self.batch_shape else from_scipy.family(source)

    def curve(self, others: Sequence[Any], requires_grad: bool) -> Curve:
        source = self.source
        if others:
            source = from_scipy.stack([shape.source for shape in (self, *others)])
        support = torch.tensor(from_scipy.support_of(source), device=current().device)
        quantiles = partial(_by_rows, partial(_of_scipy, source), support.shape[:-1])
        return Curve(quantiles, support.view(-1, 2), False)


class TorchShape(Shape):
    def __init__(self, source: distributions.Distribution) -> None:
        self.source, self.batch_shape = source, from_torch.batch_shape(source)

    @property
    def tensors(self) -> Sequence[Tensor]:
        return from_torch.tensors_of(self.source)

    def curve(self, others: Sequence[Any], requires_grad: bool) -> Curve:
        source = from_torch.in_float64(self.source)
        quantiles = partial(_by_rows, partial(_of_torch, source), self.batch_shape)
        return Curve(quantiles, _placed(from_torch.support_of(source)), requires_grad)

    def checked(self) -> "TorchShape":
        """An error now, if PyTorch has no quantiles for it."""
        with torch.no_grad():
            median = torch.zeros((), dtype=torch.float64, device="cpu")
            _of_torch(from_torch.in_float64(self.source), median)
        return self


class PointsShape(Shape):
    """Quantiles at some scores, with monotone cubics between them."""

    def __init__(
        self, scores: Sequence[float], values: Sequence[float], support: Sequence[float]
    ) -> None:
        from scipy.interpolate import PchipInterpolator

        self.scores, self.values, self.support = scores, values, support
        self._spline = PchipInterpolator(scores, values, extrapolate=False)

    def curve(self, others: Sequence[Any], requires_grad: bool) -> Curve:
        support = torch.tensor([self.support], dtype=torch.float64, device=current().device)
        return Curve(self._quantiles, support, False)

    def _quantiles(self, z: Tensor) -> Tensor:
        return z.new_tensor(self._spline(z.cpu().numpy()))


class Curves:
    """The curves of one computation. Those that carry no gradient are kept for the next."""

    def __init__(self, shapes: Iterable[Shape]) -> None:
        self._placed: dict[Shape, tuple[Curve, int]] = {}
        self._families: dict[Hashable, dict[Shape, None]] = defaultdict(dict)
        for shape in shapes:
            self._families[_family(shape)][shape] = None

    def __getitem__(self, shape: Shape) -> tuple[Curve, int]:
        """Its curve, and its first row there."""
        if shape not in self._placed:
            if not _is_kept(shape):
                waiting = self._families.pop(_family(shape), {})
                self._place([shape, *(x for x in waiting if x is not shape and not _is_kept(x))])
            elif shape._placed:
                self._placed[shape] = shape._placed
        return self._placed[shape]

    def _place(self, shapes: Sequence[Shape]) -> None:
        tracked = any(x.requires_grad for shape in shapes for x in shape.tensors)
        curve = shapes[0].curve(shapes[1:], tracked and torch.is_grad_enabled())
        kept = not tracked and not torch.is_inference_mode_enabled()
        first = 0
        for shape in shapes:
            self._placed[shape] = curve, first
            shape._placed = (curve, first) if kept else None
            first += math.prod(shape.batch_shape)


def rows(shape: Shape, first: int, axes: Sequence[Any] = ()) -> Table:
    """Its rows in a curve. The last of its batch's axes are `axes`, and the others scenarios."""
    count = math.prod(shape.batch_shape)
    return Table.read(np.arange(first, first + count, dtype=float).reshape(shape.batch_shape), axes)


def _family(shape: Shape) -> Hashable:
    return shape.family or shape, any(x.requires_grad for x in shape.tensors)


def _is_kept(shape: Shape) -> bool:
    return shape._placed is not None and shape._placed[0].support.device == current().device


def _placed(table: Tensor) -> Tensor:
    return table.to(current().device, torch.float64)


def _by_rows(function: Any, shape: Sequence[int], z: Tensor) -> Tensor:
    return by_rows(function, shape)(z)


def _of_mixture(mixture: ShapedMixture, z: Tensor) -> Tensor:
    """Rows are padded with scores of 0. In a large batch, those that have little else go apart."""
    lengths = (z != 0).cumsum(1).argmax(1) + 2
    short = 4 * lengths <= z.shape[1]
    if len(z) < MANY_ROWS or not bool(short.any()) or bool(short.all()):
        return mixture.continuous()._continuous_quantile(normal_cdf(z.T), normal_cdf(-z.T)).T
    x, width = torch.empty_like(z), int(lengths[short].amax())
    x[~short] = _of_mixture(mixture.take(~short), z[~short])
    own = _of_mixture(mixture.take(short), z[short, :width])
    x[short] = own[:, torch.arange(z.shape[1], device=z.device).clamp(max=width - 1)]
    return x


def _of_scipy(source: Any, z: Tensor) -> Tensor:
    names = ("ppf", "isf") if hasattr(source, "ppf") else ("icdf", "iccdf")
    tail, left = normal_cdf(-z.abs()).cpu().numpy(), (z < 0).cpu().numpy()
    # Probes far into the tails overflow, to no harm. A probability of 0 costs nothing.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        below, above = (
            _or_nan(getattr(source, name), np.where(side, tail, 0.0))
            for name, side in zip(names, (left, ~left), strict=True)
        )
    return z.new_tensor(np.where(left, below, above))


def _or_nan(quantile: Any, probs: np.ndarray) -> np.ndarray:
    """SciPy's general root finder, and some of its special functions, raise in a far tail."""
    try:
        return quantile(probs)
    except (ArithmeticError, RuntimeError, ValueError):
        return np.where(probs > 1e-13, quantile(np.where(probs > 1e-13, probs, 0.0)), np.nan)


def _of_torch(source: Any, z: Tensor) -> Tensor:
    own = from_torch.tensors_of(source)
    return _torch_quantiles(source, z.to(own[0].device if own else z.device)).to(z.device)


def _torch_quantiles(source: Any, z: Tensor) -> Tensor:
    if isinstance(source, distributions.Normal):
        return source.loc + source.scale * z
    if isinstance(source, distributions.Exponential):
        return -torch.special.log_ndtr(-z) / source.rate
    for kind, (name, parameters) in TWINS.items():
        if isinstance(source, kind):
            return _of_twin(name, [getattr(source, each) for each in parameters], z)
    if isinstance(source, distributions.TransformedDistribution) and not _overrides_icdf(source):
        x = _torch_quantiles(source.base_dist, z * math.prod(t.sign for t in source.transforms))
        for transform in source.transforms:
            x = transform(x)
        return x
    try:
        return source.icdf(normal_cdf(z))
    except NotImplementedError:
        raise InputError(
            f"PyTorch has no quantiles for a {type(source).__name__}; pass mt.fit(distribution)"
        ) from None


def _overrides_icdf(source: Any) -> bool:
    return type(source).icdf is not distributions.TransformedDistribution.icdf


def _of_twin(name: str, parameters: Sequence[Tensor], z: Tensor) -> Tensor:
    from scipy import stats

    def quantiles(*own: Tensor) -> Tensor:
        first, *rest = (x.detach().cpu().numpy() for x in own)
        if name in ("gamma", "invgamma"):
            rest = [np.zeros(()), 1 / rest[0] if name == "gamma" else rest[0]]
        return _of_scipy(getattr(stats, name)(first, *rest), z)

    x = quantiles(*parameters)
    for at, parameter in enumerate(parameters):
        if parameter.requires_grad and torch.is_grad_enabled():
            step = STEP * parameter.detach().abs().where(parameter != 0, 1.0)
            below, above = (
                quantiles(*parameters[:at], parameter + side * step, *parameters[at + 1 :])
                for side in (-1, 1)
            )
            x = x + (parameter - parameter.detach()) * ((above - below) / (2 * step)).nan_to_num(
                0, 0, 0
            )
    return x
