"""Many fits as one HTML page, the worst first."""

from collections.abc import Iterator

import numpy as np
import torch
from markupsafe import Markup

from mogtorch import terminal
from mogtorch.api.summary import HEADING, Overview
from mogtorch.api.univariate import Fit
from mogtorch.io.tables.datafile import DataFile
from mogtorch.plot import sparkline
from mogtorch.plot.markup import document, note, table, tag

# The page draws this many fits, and lists this many of them and of the file's faults.
DRAWN = 36
LISTED = 5000
FAULTS = 100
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
        continuous = part.without_atoms().distribution()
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


def _card(fit: Fit, remark: str, gap: float) -> Markup:
    power = "" if fit.power.isnan() else f", power {round(fit.power.item(), 2) + 0.0:g}"
    facts = f" gap {gap:.1%}, size {fit.size}{power}" + f"; {remark}" * bool(remark)
    caption = tag(
        "figcaption",
        tag("b", terminal.shortened(fit.names[0], 60)),
        tag("span", facts, class_="note"),
    )
    return tag("figure", caption, sparkline.draw(fit.names[0], fit._estimates.variable(0)))


def _faults(left_out: dict[str, str], problems: list[str]) -> Iterator[Markup]:
    lines = [*problems, *(f"{name!r} was left out: {why}." for name, why in left_out.items())]
    if lines:
        more = [f"And {len(lines) - FAULTS:,} more, which --all prints."] * (len(lines) > FAULTS)
        items = tag("ul", *(tag("li", text) for text in [*lines[:FAULTS], *more]))
        title = tag("summary", f"{len(lines):,} to check in the file")
        yield tag("details", title, items, open="" if len(lines) <= 10 else None)
