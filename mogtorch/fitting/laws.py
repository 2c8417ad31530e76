"""From distributions, assessments and histograms to a block's data, and back to a result."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mogtorch.distributions.mixed import Atoms
from mogtorch.fitting.atoms import HANDFUL
from mogtorch.fitting.criteria import Tradeoff
from mogtorch.fitting.data import Data, PanelData, SampleData
from mogtorch.fitting.estimates import Estimates, Outcome, without_components
from mogtorch.fitting.intake import Intake
from mogtorch.fitting.losses import expected_surprise, log_cell_mass
from mogtorch.fitting.options import Options
from mogtorch.sources.law import Law
from mogtorch.sources.panels import LOG_NOTHING, Panels
from mogtorch.sources.points import Points, compact, half_steps

# A distribution counts as a sample this large, which sets the effort and the tolerance of the
# search; the second is for a fixed size.
NOMINAL_COUNT = 4000.0
PRECISE_COUNT = 1e7
# No mixture of Gaussians can follow an infinite variance, so this much of each tail is cut.
CUT_TAIL = 1e-6
# A discrete value less likely than this is not worth an atom.
LEAST_ATOM = 1e-9
# A relative entropy that is negative by less than this is 0.
QUADRATURE_ERROR = 1e-5


def bounds_of(
    law: Law, kind: str, given: tuple[Tensor, Tensor], options: Options
) -> tuple[Tensor, Tensor]:
    """The user's bounds where there are any, and otherwise the support's."""
    lower, upper = given
    if options.power is None and kind != "assessed":
        return given
    least, most = law.support.unbind(1)
    return lower.where(lower.isfinite(), least), upper.where(upper.isfinite(), most)


def to_data(law: Law, bounds: tuple[Tensor, Tensor], options: Options) -> Data:
    lower, upper = bounds
    count = torch.full_like(law.entropy, PRECISE_COUNT if options.size else NOMINAL_COUNT)
    if isinstance(options.criterion, Tradeoff):
        count = count.clamp(min=options.criterion.n)
    elif isinstance(options.criterion, str) and law.total is not None:
        count = law.total
    if not isinstance(law.body, Panels):
        return _discrete_data(law.body, count, bounds, options)

    panels = body_to_fit(law, bounds, options).body
    assert isinstance(panels, Panels)
    atoms = _merged(law.atoms)
    values, masses = panels.nodes()
    # A bound that is the body's own says nothing of the atoms, which may lie across a gap.
    least, most = law.support.unsqueeze(2).unbind(1)
    places = atoms.values.maximum(least.where(least == lower.unsqueeze(1), -math.inf))
    places = torch.cat(
        [values, places.minimum(most.where(most == upper.unsqueeze(1), math.inf))], 1
    )
    masses = torch.cat([masses * law.share.unsqueeze(1), atoms.probs], 1)
    beyond = (masses * ((places < lower.unsqueeze(1)) | (places > upper.unsqueeze(1)))).sum(1) > 0
    constant = (law.share == 0) & ((atoms.probs > 0).sum(1) == 1)
    outcome = torch.where(
        beyond, Outcome.OUT_OF_BOUNDS, torch.where(constant, Outcome.CONSTANT, Outcome.OK)
    )
    atoms = Atoms(atoms.values, atoms.probs * ~beyond.unsqueeze(1))
    before = without_components(outcome, count, atoms, lower, upper, options.max_size)
    return PanelData(panels, law.entropy.where(~law.heavy, -math.inf), law.share * ~beyond, before)


def completed(found: Estimates, law: Law, kind: str) -> Estimates:
    """A fit with what only its source knows: the relative entropy, and the assessed points."""
    unbounded_loss = (
        law.heavy & (found.power.isnan() | law.support.isinf().all(1)) & (found.size > 0)
    )
    loss = found.cross_entropy.where(~unbounded_loss, math.inf)
    gap = (
        loss if isinstance(law.body, Panels) else _loss_in_cells(law.body, found, loss)
    ) - law.whole_entropy
    found = found._replace(
        outcome=found.outcome.where(~unbounded_loss, Outcome.INFINITE_VARIANCE),
        count=found.count + math.nan if law.total is None else law.total,
        cross_entropy=loss,
        relative_entropy=gap.where((gap >= 0) | (gap < -QUADRATURE_ERROR), gap - gap.detach()),
    )
    if kind != "assessed" or law.stated is None:
        return found
    return found._replace(assessed_values=law.stated.values, assessed_probs=law.stated.probs)


def _loss_in_cells(points: Points, found: Estimates, loss: Tensor) -> Tensor:
    """The loss when the fit is rounded to a discrete source's values, so that both have masses."""
    cells = log_cell_mass(found.distribution([len(loss)]), points.values.T, half_steps(points))
    return expected_surprise(cells.T, points.weights).where(loss.isfinite(), loss)


def _discrete_data(
    points: Points, count: Tensor, bounds: tuple[Tensor, Tensor], options: Options
) -> Data:
    values, masses, lengths = points
    lower, upper = (bound.unsqueeze(1) for bound in bounds)
    beyond = (values[:, :1] < lower) | (values[:, -1:] > upper)
    if isinstance(options.atoms, str):
        is_atom = ((masses > LEAST_ATOM).sum(1, keepdim=True) <= HANDFUL).expand_as(values)
        is_atom = is_atom | (values == lower) | (values == upper)
    else:
        is_atom = torch.isin(values, values.new_tensor(options.atoms))
    rest = ~is_atom & (masses > 0) & ~beyond
    rest &= rest.sum(1, keepdim=True) > 1
    is_atom = ~rest & (masses > LEAST_ATOM) & ~beyond
    masses = masses / (masses * (rest | is_atom)).sum(1, keepdim=True)
    outcome = torch.where(lengths == 1, Outcome.CONSTANT, Outcome.OK).where(
        ~beyond[:, 0], Outcome.OUT_OF_BOUNDS
    )
    atoms = Atoms(*compact(values, masses, is_atom)[:2])
    before = without_components(outcome, count, atoms, *bounds, options.max_size)
    return SampleData([Intake(compact(values, masses * count.unsqueeze(1), rest), before)])


def _merged(atoms: Atoms) -> Atoms:
    """One place for each value, in increasing order, with the unused places last."""
    values, probs = (pad(part, (0, 1)) for part in atoms)
    values, order = values.where(probs > 0, math.inf).sort(1)
    first = torch.searchsorted(values, values)
    probs = torch.zeros_like(probs).scatter_add_(1, first, probs.gather(1, order))
    return Atoms(*compact(values, probs, probs > 0)[:2])


def body_to_fit(law: Law, bounds: tuple[Tensor, Tensor], options: Options) -> Law:
    """The law without the far tails of an infinite variance that no power can tame."""
    if not isinstance(law.body, Panels) or not bool(law.heavy.any()):
        return law
    can_power = (bounds[0].isfinite() | bounds[1].isfinite()) & (options.power is not None)
    masses = law.body.log_mass.exp().sum(2)
    below, above = masses.cumsum(1), masses.flip(1).cumsum(1).flip(1)
    dropped = (law.heavy & ~can_power).unsqueeze(1) & (torch.minimum(below, above) < CUT_TAIL)
    log_mass = law.body.log_mass.masked_fill(dropped.unsqueeze(2), LOG_NOTHING)
    return law._replace(body=law.body._replace(log_mass=log_mass))
