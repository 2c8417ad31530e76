"""What `mogtorch fit` prints: a screenful, however wide the table."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from mogtorch import terminal
from mogtorch.api.copula import CopulaFit
from mogtorch.api.summary import Overview
from mogtorch.api.univariate import Fit
from mogtorch.fitting.notes import Flag, Note
from mogtorch.fitting.status import SURVEYED
from mogtorch.io.tables.datafile import DataFile

# Unless all are asked for: the rows of the table, and the reasons and the names for each.
ROWS = 20
LISTED = 10
# Advice is wrapped at this width.
LINE = 100


def describe(
    sheet: DataFile, fit: Fit, overview: Overview, asked_for_power: bool, show_all: bool
) -> str:
    columns = overview.columns
    fitted = ~np.isin(columns["status"], ["empty", "invalid"])
    untransformed = (columns["size"] > 0) & np.isnan(columns["power"])
    notes = columns["note"].copy()
    if asked_for_power:
        notes[untransformed] = "left untransformed, since the power cannot take its values"
    skipped = sheet.skipped | dict(zip(columns["name"][~fitted], notes[~fitted], strict=True))
    marked = fitted & (notes != "")
    doubtful = dict(zip(columns["name"][marked], notes[marked], strict=True))

    total = len(sheet) + len(sheet.skipped)
    sizes = sorted(Counter(columns["size"][fitted].tolist()).items())
    lines = [
        f"Fitted {fitted.sum():,} of {total:,} variables, from {sheet.rows:,} rows.",
        *map(terminal.printable, sheet.notes),
        "",
        overview.to_string(None if show_all else ROWS),
        "",
    ]
    if len(overview) > ROWS:
        lines += [
            "Columns by size: " + ", ".join(f"{n:,} of size {size}" for size, n in sizes) + ".",
            f"{(~np.isnan(columns['power'])).sum():,} have a power and "
            f"{(columns['atoms'] > 0).sum():,} have atoms."
            + ("" if show_all else " --all prints every row, and --table saves them."),
        ]
    for title, reasons in (("Skipped", skipped), ("Worth a look", doubtful)):
        if reasons:
            lines.append(f"{title} ({len(reasons):,}):")
            lines += [f"  {line}" for line in by_reason(reasons, None if show_all else LISTED)]
    lines += _notes(fit, None if show_all else LISTED)
    if sheet.problems:
        shown = sheet.problems[: None if show_all else LISTED]
        lines += [f"Problems in the file ({len(sheet.problems):,}):"]
        lines += [f"  {terminal.printable(problem)}" for problem in shown]
        lines += ["  and more, which --all lists"] * (len(shown) < len(sheet.problems))
    return "\n".join(lines).rstrip()


def dependence(fit: CopulaFit) -> str:
    """A line on the copula, and any advice that is its own."""
    own, factors = Flag(fit._flags), f"{fit.factors} factor{'s' * (fit.factors != 1)}"
    lines = [f"Joined by a Gaussian copula of {factors}."]
    if Flag.AT_MAX_SIZE in own:
        lines.append("  at_max_size: the data shows more factors; raise --factors")
    if Flag.POOR_FIT in own:
        lines.append(
            "  poor_fit: the sum of the columns varies more in the data than in the copula"
        )
    return "\n".join(lines)


def worst_first(fit: Fit) -> np.ndarray:
    """The fits that did not converge, then those with notes, then the rest; and last the failed.

    Within each kind they go by their gap from the data, over what chance explains at their count.
    """
    own, status = fit._estimates, fit.status.ravel()
    noted = own.has(Flag.of(Note)).cpu().numpy()
    failed = np.isin(status, ["empty", "invalid"])
    return np.lexsort((-own.misfit.cpu().numpy(), ~noted, status != "not_converged", failed))


def remarks(fit: Fit) -> Iterator[tuple[str, list[str]]]:
    """Each piece of advice, with the variables that it is for, the worst first."""
    order = worst_first(fit)
    advice = {Flag[note.name]: f"{note}: {note.advice}" for note in Note}
    advice[Flag.SURVEY_WEIGHTS] = SURVEYED.replace(
        "weight_type='relative'", "--weight-type relative"
    )
    for flag, text in advice.items():
        if len(places := order[fit._estimates.has(flag).cpu().numpy()[order]]):
            yield (
                text.replace("raise max_size", "raise --max-size"),
                [fit.names[at] for at in places],
            )


def _notes(fit: Fit, most: int | None) -> list[str]:
    lines = []
    for text, names in remarks(fit):
        shown = [terminal.shortened(name, 60) for name in names]
        for indent, own in ("  ", text), ("    ", terminal.listed(shown, most)):
            lines += textwrap.wrap(own, LINE, initial_indent=indent, subsequent_indent=indent)
    return ["Notes, worst first:", *lines] if lines else []


def by_reason(reasons: dict[str, str], most: int | None) -> list[str]:
    """A line for each reason, with the columns that it applies to."""
    groups = defaultdict(list)
    for name, reason in reasons.items():
        groups[reason].append(terminal.shortened(name, 60) if len(name) > 60 else name)
    ranked = sorted(groups.items(), key=lambda group: -len(group[1]))
    lines = [f"{terminal.listed(names, most)}: {reason}" for reason, names in ranked[:most]]
    if hidden := sum(len(names) for _, names in ranked[len(lines) :]):
        lines.append(f"and {hidden:,} more, which --all lists")
    return lines
