"""What `mogtorch fit` prints: a screenful, however wide the table."""

from collections import Counter, defaultdict

import numpy as np

from mogtorch import terminal
from mogtorch.api.summary import Overview
from mogtorch.io.tables.datafile import DataFile

# Unless all are asked for: the rows of the table, and the reasons and the names for each.
ROWS = 20
LISTED = 10


def describe(sheet: DataFile, overview: Overview, asked_for_power: bool, show_all: bool) -> str:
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
    if sheet.problems:
        shown = sheet.problems[: None if show_all else LISTED]
        lines += [f"Problems in the file ({len(sheet.problems):,}):"]
        lines += [f"  {terminal.printable(problem)}" for problem in shown]
        lines += ["  and more, which --all lists"] * (len(shown) < len(sheet.problems))
    return "\n".join(lines).rstrip()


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
