"""The method, for one block of variables: summarise, transform, fit each size, choose, check."""

import math

import torch
from torch import Tensor

from mogtorch import devices, threads
from mogtorch.distributions.mixed import Atoms
from mogtorch.fitting import checks
from mogtorch.fitting.criteria import Within
from mogtorch.fitting.data import FINER, Data
from mogtorch.fitting.estimates import Estimates, Outcome, without_components
from mogtorch.fitting.growth import carry_over
from mogtorch.fitting.joint import joint_powers
from mogtorch.fitting.kernels import Kernels
from mogtorch.fitting.options import Options
from mogtorch.fitting.power import SIMPLE_POWERS, power_range
from mogtorch.fitting.rules import Evidence
from mogtorch.fitting.scales import Scales, make_scales
from mogtorch.fitting.sizes import Choice, choose
from mogtorch.fitting.validation import held_out_losses
from mogtorch.sources.law import Curve
from mogtorch.sources.summary import Summary

# A round with fewer points spends its time in Python.
FEW_POINTS = 1 << 14
# When a power's tail is too heavy, the next try has at least twice that power, and at least this.
LIGHTER_POWER = 0.05
# Points of the source's CDF that a fit keeps for its pictures, and that `Within` checks.
SKETCH_POINTS = 64
CHECKED_POINTS = 512


class Block:
    """Variables that are fitted together. `stated` replaces the points that `Within` checks."""

    def __init__(
        self, kernels: Kernels, data: Data, options: Options, stated: Curve | None = None
    ) -> None:
        self.kernels, self.data, self.options = kernels, data, options
        sketch = self.curve = data.curve(SKETCH_POINTS)
        self.result = result = data.estimates._replace(
            sketch_values=sketch.values, sketch_probs=sketch.probs
        )
        if isinstance(options.criterion, Within):
            self.curve = (
                data.curve(CHECKED_POINTS)
                if stated is None
                else checks.continuous_part(stated, result)
            )
        # The atoms take their part of the loss, and leave the rest less than all the mass.
        self.discrete_loss = result.cross_entropy - torch.xlogy(data.share, data.share)
        self.allowed = power_range(data.ends, result.lower.clone(), result.upper.clone(), options)
        self.resolution = data.first_resolution.clone()

    def fit(self) -> Estimates:
        self._fit(self.data.full_resolution > 0)
        if self.options.round_power is not None:
            self._round_powers(self.options.round_power)
        return self._without_overflow()

    def _fit(self, pending: Tensor) -> None:
        """Fit the continuous parts that `pending` marks, and again wherever a check asks for it."""
        while bool(pending.any()):
            rows = self._next_rows(pending)
            level = int(self.resolution[rows[0]])
            with threads.alone(len(rows) * level < FEW_POINTS):
                self._round(rows, level, pending)

    def _round(self, rows: Tensor, level: int, pending: Tensor) -> None:
        summary = self.data.summary(rows, level, self.options.power is not None)
        self.resolution[rows[summary.crowded]] *= FINER
        ready = (~summary.crowded).nonzero().squeeze(1)
        if len(ready):
            rows = rows[ready]
            coarse, heavy = self._attempt(rows, summary.take(ready), level)
            self.resolution[rows[coarse]] *= FINER
            self._lighten(rows[heavy & ~coarse])
            pending[rows] = coarse | heavy

    def _attempt(self, rows: Tensor, summary: Summary, resolution: int) -> tuple[Tensor, Tensor]:
        """Fit `rows`. Say which need a finer summary, and which a lighter tail."""
        kernels, data, options = self.kernels, self.data, self.options
        allowed, auto = self.allowed.take(rows), options.power == "auto"
        evidence = Evidence(
            data.share[rows], data.least_loss[rows], Curve(*(t[rows] for t in self.curve))
        )
        if options.power == "joint":
            allowed = joint_powers(kernels, summary, allowed, evidence, options)
        if options.criterion == "cv" and not options.size:
            held_out = held_out_losses(kernels, data, rows, resolution, allowed, evidence, options)
            evidence = evidence._replace(held_out=held_out)
        if (
            options.method == "moments" and options.for_samples
        ):  # a summary keeps only three moments
            summary = data.summary(rows, int(data.full_resolution.max()), False)
        scales = make_scales(summary, allowed, auto, kernels.loss_slope)
        choice = choose(kernels, scales, evidence, options)
        error = self._record(rows, resolution, scales, choice)
        summarised = data.full_resolution[rows] > resolution
        coarse = checks.too_coarse(choice, error, data.tolerance, data.heaped[rows]) & summarised

        if options.exact and bool((summarised & ~coarse).any()):
            everything = data.summary(rows, int(data.full_resolution.max()), False)
            whole = make_scales(everything, allowed, auto, kernels.loss_slope)
            starts = [carry_over(rung, scales, whole, rung.rows) for rung in choice.ladder]
            self._record(rows, resolution, whole, choose(kernels, whole, evidence, options, starts))
        if not (auto and options.for_samples):
            return coarse, torch.zeros_like(coarse)
        return coarse, checks.mean_is_off(self.result.take(rows), summary.points)

    def _next_rows(self, pending: Tensor) -> Tensor:
        """Waiting variables that have the same resolution, as many as memory allows."""
        rows = (pending & (self.resolution == self.resolution[pending].min())).nonzero().squeeze(1)
        whole = self.options.exact or (
            self.options.method == "moments" and self.options.for_samples
        )
        widths = self.data.widths(self.data.full_resolution if whole else self.resolution)
        padded = widths[rows].cummax(0).values * torch.arange(1, len(rows) + 1, device=rows.device)
        budget = devices.tuning(rows.device).iterated_at_once
        return rows[: max(1, int((padded <= budget).sum()))]

    def _lighten(self, rows: Tensor) -> None:
        """Rule out the powers that these variables had. From 1 up, that rules out all."""
        least = (2 * self.result.power[rows]).clamp(min=LIGHTER_POWER)
        self.allowed.low[rows] = torch.where(least < 1, least, math.inf)

    def _round_powers(self, tolerance: float) -> None:
        """Fit again with the nearest simple power, and keep it if it costs at most `tolerance`."""
        before, simple = self.result.map(Tensor.clone), self.result.power.new_tensor(SIMPLE_POWERS)
        possible = (simple >= self.allowed.low.unsqueeze(1)) & (
            simple <= self.allowed.high.unsqueeze(1)
        )
        distance, nearest = (
            (before.power.unsqueeze(1) - simple).abs().where(possible, math.inf).min(1)
        )
        self.allowed = self.allowed.fixed_at(simple[nearest])
        self._fit(distance.isfinite() & (distance > 0))
        after = self.result
        cheap = (after.cross_entropy <= before.cross_entropy + tolerance) & (
            after.size <= before.size
        )
        cheap &= (after.power == simple[nearest]) & (after.outcome <= before.outcome)
        self.result = after.where(cheap, before)

    def _without_overflow(self) -> Estimates:
        own = self.result
        sound = (own.size == 0) | (own.means + own.stds).isfinite().all(1)
        if bool(sound.all()):
            return own
        none = Atoms(own.atom_values, torch.zeros_like(own.atom_probs))
        outcome = torch.full_like(own.outcome, Outcome.OVERFLOW)
        failed = without_components(
            outcome, own.count, none, own.lower, own.upper, own.path.shape[1]
        )
        failed = failed._replace(sketch_values=own.sketch_values, sketch_probs=own.sketch_probs)
        return own.where(sound, failed)

    def _record(self, rows: Tensor, resolution: int, scales: Scales, choice: Choice) -> Tensor:
        """Store a choice with its loss on all the data, and return how far off its own loss was."""
        found = self._store_mixtures(rows, scales, choice)
        parts = self.data.truth(rows, resolution)
        loss = torch.cat([checks.loss_on(self.kernels, p, found.take(at)) for p, at in parts])
        chosen = (choice.size - 1).unsqueeze(1)
        error = loss.unsqueeze(1) - choice.path.gather(1, chosen)
        share, discrete = self.data.share[rows].unsqueeze(1), self.discrete_loss[rows].unsqueeze(1)
        self.result.path[rows] = path = discrete + share * (choice.path + error)
        self.result.cross_entropy[rows] = path.gather(1, chosen).squeeze(1)
        return error.squeeze(1)

    def _store_mixtures(self, rows: Tensor, scales: Scales, choice: Choice) -> Estimates:
        """Record the chosen mixtures, on the transformed scale and sorted by mean."""
        result, width = self.result, choice.parameters.shape[2]
        unused = torch.arange(width, device=rows.device) >= choice.size.unsqueeze(1)
        order = choice.parameters[1].masked_fill(unused, math.inf).argsort(dim=1, stable=True)
        log_weights, means, log_stds = choice.parameters.gather(2, order.expand(3, -1, -1))
        centre, spread = (part[choice.row].unsqueeze(1) for part in (scales.centre, scales.spread))
        result.weights[rows, :width] = log_weights.masked_fill(unused, -math.inf).softmax(1)
        result.means[rows, :width] = centre + spread * means
        result.stds[rows, :width] = spread * log_stds.exp()
        result.size[rows], result.outcome[rows] = choice.size, choice.outcome
        targets = (result.power, result.scale, result.lower, result.upper)
        for target, part in zip(targets, scales.transform.parameters, strict=True):
            target[rows] = part[choice.row]
        return result.take(rows)
