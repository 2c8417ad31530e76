"""Many fits as one HTML page, the worst first."""

from collections.abc import Iterator

import numpy as np
import torch

from mogtorch import terminal
from mogtorch.fitting.overview import HEADING, Overview
from mogtorch.fitting.result import Fit
from mogtorch.io.tables.datafile import DataFile
from mogtorch.plot.charts import Scale, label, line, path
from mogtorch.plot.markup import BLUE, GRID, ORANGE, Markup, document, note, svg, table, tag

# The page draws this many fits, and lists this many of them and of the file's faults.
DRAWN = 36
LISTED = 5000
FAULTS = 100
WIDTH, HEIGHT, BASE = 280.0, 150.0, 128.0
POINTS, BARS = 120, 24
TAIL = 0.005
BAR = "#cfd5de"
STYLE = """
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(17rem, 1fr));
  gap: 1rem 1.5rem }
figure { margin: 0 } figcaption { font-size: .9rem } summary { cursor: pointer }
#all td:nth-child(n+3), #all th:nth-child(n+3) { text-align: right; white-space: nowrap }
#all td, #all th { padding-right: .9rem; font-size: .9rem }
"""


def page(title: str, fit: Fit, overview: Overview, data: DataFile) -> str:
    columns, gaps = overview.columns, largest_gaps(fit)
    failed = np.isin(columns["status"], ["empty", "invalid"])
    order = np.lexsort((-gaps, columns["status"] != "not_converged", failed)).tolist()
    drawn = [at for at in order if not failed[at]][:DRAWN]
    lead = (
        f"Fitted {(~failed).sum():,} of {len(gaps) + len(data.skipped):,} variables, from "
        f"{data.rows:,} rows. The median gap is {np.median(gaps[~failed]):.1%}, and the largest "
        f"{gaps[~failed].max():.1%}."
    )
    meaning = note(
        "A gap is the largest difference in cumulative probability between the data and its fit. "
        "Chance alone gives about 3% at 500 values, and 0.6% at 10,000. Grey is the data and blue "
        "the fit; orange marks point masses, with their probabilities."
    )
    left_out = data.skipped | dict(
        zip(columns["name"][failed], columns["note"][failed], strict=True)
    )
    cards = tag(
        "div", *(_card(fit[at], columns["note"][at], gaps[at]) for at in drawn), class_="cards"
    )
    rows = (
        [*overview._cells(at), "-" if failed[at] else f"{gaps[at]:.1%}"] for at in order[:LISTED]
    )
    count = f"All {len(order):,} fits" if len(order) <= LISTED else f"The worst {LISTED:,} fits"
    listing = tag(
        "details",
        tag("summary", f"{count}, worst first"),
        table([*HEADING, "gap"], rows, 99),
        id="all",
        open="" if len(order) <= DRAWN else None,
    )
    return document(
        f"Fits of {title}",
        tag("p", lead, class_="lead"),
        *map(note, data.notes),
        *_faults(left_out, data.problems),
        tag("h2", "The worst fits" if len(drawn) < (~failed).sum() else "The fits, worst first"),
        meaning,
        cards,
        tag("h2", "Summary"),
        listing,
        style=STYLE,
    )


def largest_gaps(fit: Fit) -> np.ndarray:
    """Between each fit's CDF and its source's, at the assessed points or at the source's sketch."""
    own = fit._estimates.map(torch.Tensor.detach)
    gaps = []
    for rows in torch.arange(len(own.size), device=own.size.device).split(1024):
        part = own.take(rows).trimmed()
        continuous = part.without_atoms().distribution([len(rows)])
        misses = (continuous.cdf(part.sketch_values.T).T - part.sketch_probs).abs().nan_to_num(0)
        gaps.append(
            torch.nn.functional.pad(misses, (0, 1)).amax(1)
            * (1 - part.atom_probs.sum(1))
            * (part.size > 0)
        )
    stated = fit.assessed
    missed = (stated.fitted - stated.probs).abs().reshape(len(own.size), -1).detach().cpu().numpy()
    assessed = ~np.isnan(missed).all(1)
    return np.where(
        assessed, np.nan_to_num(missed).max(1, initial=0), torch.cat(gaps).cpu().numpy()
    )


@torch.no_grad()
def picture(fit: Fit) -> Markup:
    """One variable's density over its source's."""
    fit = fit.to("cpu", torch.float64)
    atoms, probs = (table.numpy() for table in fit.atoms)
    ends = fit.distribution.without_atoms().icdf([TAIL, 1 - TAIL]).tolist() if fit.size else []
    x = Scale.around([*ends, *atoms[probs > TAIL].tolist()] or [0.0], 12.0, WIDTH - 12, 0.04)
    parts = [line(x.start, BASE, x.stop, BASE, GRID)]
    parts += [label(text, x(value), BASE + 16, font_size=11) for value, text in x.ticks(6)]
    if fit.size:
        grid, edges = (np.linspace(x.low, x.high, count) for count in (POINTS, BARS + 1))
        density = fit.distribution.without_atoms().log_prob(grid).exp().numpy() * (1 - probs.sum())
        values, below = fit._sketch(atoms=False)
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
    return svg(WIDTH, HEIGHT, f"The fit of {fit.names[0]}", *parts)


def _card(fit: Fit, remark: str, gap: float) -> Markup:
    power = "" if fit.power.isnan() else f", power {round(fit.power.item(), 2) + 0.0:g}"
    facts = f" gap {gap:.1%}, size {fit.size}{power}" + f"; {remark}" * bool(remark)
    caption = tag(
        "figcaption",
        tag("b", terminal.shortened(fit.names[0], 60)),
        tag("span", facts, class_="note"),
    )
    return tag("figure", caption, picture(fit))


def _faults(left_out: dict[str, str], problems: list[str]) -> Iterator[Markup]:
    lines = [*problems, *(f"{name!r} was left out: {why}." for name, why in left_out.items())]
    if lines:
        more = [f"And {len(lines) - FAULTS:,} more, which --all prints."] * (len(lines) > FAULTS)
        items = tag("ul", *(tag("li", text) for text in [*lines[:FAULTS], *more]))
        title = tag("summary", f"{len(lines):,} to check in the file")
        yield tag("details", title, items, open="" if len(lines) <= 10 else None)
