"""Which likelihood each variable of a block of samples gets: the plain or the incomplete one."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mogtorch.backends.interface import Backend
from mogtorch.distributions.gaussians import Gaussians
from mogtorch.errors import InputError
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.implicit_diff import Weighted, attach
from mogtorch.fitting.notes import Flag
from mogtorch.fitting.options import Options, Within, or_infinite
from mogtorch.fitting.preprocess.incomplete import IncompleteData, as_rows
from mogtorch.fitting.preprocess.samples import Sorted, preprocess, sort_entries
from mogtorch.fitting.preprocess.support import HARMLESS_LEAK
from mogtorch.fitting.univariate.method import Block, fit_block
from mogtorch.fitting.univariate.unseen import of_population
from mogtorch.sources.points import Entries
from mogtorch.sources.table import Table


def fit_tiles(
    backend: Backend,
    table: Table,
    tiles: Sequence[slice],
    limits: Sequence[Tensor],
    options: Options,
    fitted: list[tuple[Block, Tensor]],
) -> Estimates:
    """`limits` has the bounds and any truncation. `fitted` gets each block and its rows."""
    device, exact = limits[0].device, []
    rows, plain = torch.arange(len(limits[0]), device=device), table.is_plain and len(limits) == 2
    if plain:
        exact.append((sort_entries(backend, table.ragged(device), None), rows))
    for tile in () if plain else tiles:
        entries, own, at = table.entries(tile, device), [x[tile] for x in limits], rows[tile]
        if entries.highs is not None or len(limits) > 2:
            marked = _is_incomplete(entries, own)
            some, rest = marked.nonzero().squeeze(1), (~marked).nonzero().squeeze(1)
            if len(some):
                block = _incomplete_block(
                    backend, entries.take(some), [x[some] for x in own], options
                )
                fitted.append((block, at[some]))
            entries, at = entries.take(rest), at[rest]
        if len(at):
            exact.append((sort_entries(backend, entries, options.weight_type), at))
    if exact:
        sample, at = Sorted.concatenate([x for x, _ in exact]), torch.cat([x for _, x in exact])
        exact.clear()  # which frees the tiles
        data = preprocess(backend, sample, torch.stack([limits[0][at], limits[1][at]], 1), options)
        fitted.append((Block(backend, data, options), at))
    parts = [fit_block(block) for block, _ in fitted]
    fitted += _within_bounds(backend, latest(parts, fitted), table, tiles, options)
    return latest(parts + [fit_block(block) for block, _ in fitted[len(parts) :]], fitted)


def latest(
    parts: Sequence[Estimates], fitted: Sequence[tuple[Block, Tensor]], each: int = 1
) -> Estimates:
    """In order, each variable's rows from the last block that has it. It has `each` rows there."""
    if len(parts) == 1:
        return parts[0]
    places = torch.cat([at for _, at in fitted])
    ranks = torch.arange(len(places), device=places.device)
    last = ranks.new_zeros(int(places.max()) + 1).scatter_reduce_(0, places, ranks, "amax")
    return Estimates.concatenate(parts).take(
        (each * last.unsqueeze(1) + ranks.new_tensor(range(each))).flatten()
    )


def _is_incomplete(entries: Entries, limits: Sequence[Tensor]) -> Tensor:
    marked = torch.zeros_like(limits[0], dtype=torch.bool)
    if entries.highs is not None:
        censored = entries.values < entries.highs
        marked |= (censored if entries.weights is None else censored & (entries.weights > 0)).any(1)
        entries.values.masked_fill_(censored & ~marked.unsqueeze(1), math.nan)
    for end in limits[2:]:
        marked |= end.isfinite()
    return marked


def _incomplete_block(
    backend: Backend, entries: Entries, limits: Sequence[Tensor], options: Options
) -> Block:
    if options.criterion == "cv" or isinstance(options.criterion, Within) or options.method != "em":
        raise InputError(
            "criterion='cv', Within and method='moments' need exact values that were not truncated"
        )
    options = dataclasses.replace(options, wide_powers=False)
    data = IncompleteData(as_rows(entries, limits, options), options, backend)
    data.estimates = data.estimates.flagged(Flag.INFERRED_LOWER, ~limits[0].isfinite())
    return Block(backend, data, options)


def _within_bounds(
    backend: Backend, found: Estimates, table: Table, tiles: Sequence[slice], options: Options
) -> list[tuple[Block, Tensor]]:
    """An untransformed fit that reaches past a given bound is fitted again, as truncated there.

    Cutting it afterwards would move its mean. `Within` has judged the fit as it is cut, and the
    method of moments has no likelihood.
    """
    lower = found.lower.masked_fill(found.has(Flag.INFERRED_LOWER), -math.inf)
    upper = found.upper.masked_fill(found.has(Flag.INFERRED_UPPER), math.inf)
    cut = (lower.isfinite() | upper.isfinite()) & found.power.isnan() & (found.size > 0)
    if isinstance(options.criterion, Within) or options.method != "em" or not bool(cut.any()):
        return []
    gaussians = Gaussians(found.weights, found.means, found.stds)
    cut &= (gaussians.below(lower) + gaussians.above(upper) > HARMLESS_LEAK) & ~found.has(
        Flag.INCOMPLETE
    )
    criterion = (
        "aic" if options.criterion == "cv" else options.criterion
    )  # which estimates the same
    plain = dataclasses.replace(
        options,
        power=None,
        power_limits=None,
        criterion=criterion,
        round_power=None,
        wide_powers=False,
    )
    blocks = []
    for tile in tiles:
        if len(some := cut[tile].nonzero().squeeze(1)):
            before, entries = (
                found.take(tile).take(some),
                table.entries(tile, cut.device).take(some),
            )
            data = IncompleteData(
                as_rows(entries, (before.lower, before.upper), plain), options, backend
            )
            kept = Flag.INFERRED_LOWER | Flag.INFERRED_UPPER | Flag.SURVEY_WEIGHTS
            data.estimates = data.estimates._replace(flags=before.flags & int(kept))
            blocks.append((Block(backend, data, plain), tile.start + some))
    return blocks


def with_gradients(
    backend: Backend, found: Estimates, entries: Entries, limits: Sequence[Tensor], options: Options
) -> Estimates:
    """The same numbers, with their gradients in the values and the weights."""
    marked, parts = found.has(Flag.INCOMPLETE), []
    rest, some = (~marked).nonzero().squeeze(1), marked.nonzero().squeeze(1)
    if len(rest):
        values, weights, *_ = entries.take(rest)
        weights = torch.ones_like(values) if weights is None else weights
        source = Weighted(
            values, weights, values.isinf(), *or_infinite(limits[0][rest], limits[1][rest])
        )
        parts.append(attach(found.take(rest), source, options))
    if len(some):
        entries, own = entries.take(some), found.take(some)
        limits = [x[some] for x in limits]
        rows = as_rows(entries, limits, dataclasses.replace(options, weight_type="counts"))
        window = rows.window.clamp(own.lower.unsqueeze(1), own.upper.unsqueeze(1))
        ends = or_infinite(limits[0], limits[1])
        source = Weighted(
            rows.values, rows.weights, rows.censored, *ends, (rows.low, rows.high, window)
        )
        options = dataclasses.replace(options, wide_powers=False)
        if options.power in ("auto", "gaussian") and bool(own.power.isfinite().any()):
            # The power is that of the best single Gaussian, so it moves as that fit's does.
            with torch.no_grad():
                gaussian = dataclasses.replace(options, size=1, power="gaussian")
                single = fit_block(_incomplete_block(backend, entries, limits, gaussian))
            power = attach(
                single, source, dataclasses.replace(options, power="joint")
            ).power.nan_to_num()
            own = own._replace(power=own.power + (power - power.detach()))
            options = dataclasses.replace(options, power=0.0)
        parts.append(attach(own, source, options))
    return Estimates.concatenate(parts).take(torch.cat([rest, some]).argsort())


def of_populations(found: Estimates, limits: Sequence[Tensor]) -> Estimates:
    marked = found.has(Flag.INCOMPLETE)
    if not bool(marked.any()):
        return found
    window = torch.stack([found.lower, found.upper], 1).detach()
    if len(limits) > 2:
        window = torch.stack([limits[2], limits[3]], 1).clamp(window[:, :1], window[:, 1:])
    return of_population(found, window).where(marked, found)
