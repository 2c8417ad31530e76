"""One fit as a small SVG picture, for notebooks and reports."""

import numpy as np
import torch
from markupsafe import Markup

from mogtorch.fitting.estimates import Estimates
from mogtorch.plot.charts import Scale, label, line, path
from mogtorch.plot.fits import source_cdf
from mogtorch.plot.markup import BLUE, GRID, ORANGE, svg, tag

WIDTH, HEIGHT, BASE = 280.0, 150.0, 128.0
POINTS, BARS = 120, 24
TAIL = 0.005
BAR = "#cfd5de"


@torch.no_grad()
def draw(name: str, fit: Estimates) -> Markup:
    """One variable's density over its source's."""
    fit = fit.map(lambda table: table.detach().cpu())
    continuous = fit.distribution().without_atoms()
    atoms, probs = fit.atom_values.numpy(), fit.atom_probs.numpy()
    ends = continuous.icdf([TAIL, 1 - TAIL]).tolist() if fit.size else []
    x = Scale.around([*ends, *atoms[probs > TAIL].tolist()] or [0.0], 12.0, WIDTH - 12, 0.04)
    parts = [line(x.start, BASE, x.stop, BASE, GRID)]
    parts += [label(text, x(value), BASE + 16, font_size=11) for value, text in x.ticks(6)]
    if fit.size:
        grid, edges = (np.linspace(x.low, x.high, count) for count in (POINTS, BARS + 1))
        density = continuous.log_prob(grid).exp().numpy() * (1 - probs.sum())
        values, below = source_cdf(fit, atoms=False)
        bars = (
            np.diff(np.interp(edges, values, below)) / np.diff(edges)
            if len(values)
            else edges[1:] * 0
        )
        top = min(max(density.max(), bars.max()), 2 * (bars.max() or np.inf)) or 1
        y = Scale(0, top, BASE, 14.0)
        outline = path(x(edges).repeat(2), y(np.r_[0, bars.repeat(2), 0]))
        parts.append(tag("path", d=outline, fill=BAR))
        curve = path(x(grid), y(density.clip(max=1.1 * top)))
        parts.append(tag("path", d=curve, fill="none", stroke=BLUE, stroke_width=1.8))
    for rank, at in enumerate(np.argsort(-probs)[: (probs > 0).sum()]):
        if x.low <= atoms[at] <= x.high:
            place, height = float(x(atoms[at])), float(BASE - 6 - 104 * probs[at])
            parts.append(line(place, BASE, place, height, ORANGE, stroke_width=2.5))
            parts += [label(f"{probs[at]:.0%}", place, height - 3, fill=ORANGE, font_size=11)] * (
                rank < 3 and bool(probs[at] >= 0.01)
            )
    return svg(WIDTH, HEIGHT, f"The fit of {name}", *parts)
