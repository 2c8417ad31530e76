"""`mogtorch fit`."""

import sys
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mogtorch as mt
from mogtorch import terminal
from mogtorch.cli.surroundings import check_paths, plain_warnings
from mogtorch.errors import VariablesWarning

# Off a terminal, progress is logged once the work has taken this many seconds, and this often.
LOG_EVERY = 2.0


def fit(
    data: Annotated[
        Path, Argument(help="A CSV file with a column per variable.", show_default=False)
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the fits as JSON, for mogtorch.load.")
    ] = None,
    table: Annotated[Path | None, Option(help="Save the whole summary as CSV.")] = None,
    size: Annotated[int | None, Option(help="A fixed number of Gaussians.")] = None,
    max_size: Annotated[int, Option(help="The most Gaussians to try.")] = 8,
    criterion: Annotated[str, Option(help="What chooses the size: bic, aic or cv.")] = "bic",
    power: Annotated[str, Option(help="auto, gaussian, joint, none, or a number.")] = "auto",
    lower: Annotated[float | None, Option(help="A lower bound for every column.")] = None,
    upper: Annotated[float | None, Option(help="An upper bound for every column.")] = None,
    atoms: Annotated[bool, Option(help="Turn values that repeat a lot into point masses.")] = True,
    exact: Annotated[
        bool, Option("--exact", help="Iterate on all the rows, not on a summary.")
    ] = False,
    header: Annotated[
        bool | None,
        Option(help="Whether the first row holds names. Judged by its looks if not given."),
    ] = None,
    device: Annotated[str, Option(help="Where to compute, such as cpu or cuda.")] = "cpu",
    show_all: Annotated[
        bool, Option("--all", help="Print every column, however many there are.")
    ] = False,
) -> None:
    """Fit a mixture of Gaussians to every numeric column of a table."""
    check_paths(data, output, table)
    if criterion.lower() not in ("bic", "aic", "cv"):
        raise mt.InputError(f"--criterion takes bic, aic or cv, not {criterion!r}")
    options: dict[str, Any] = {
        "size": size,
        "max_size": max_size,
        "criterion": criterion.lower(),
        "power": _power(power),
        "lower": lower,
        "upper": upper,
        "atoms": "auto" if atoms else False,
        "exact": exact,
        "device": device,
    }
    # These bring in PyTorch and Arrow, which `--help` should not wait for.
    from mogtorch.cli import report
    from mogtorch.io.export import write_overview
    from mogtorch.io.tables import read_csv

    sheet = read_csv(data, header)
    if not sheet.rows:
        raise mt.InputError(f"{data} has names but no rows of data")
    if not sheet.columns:
        causes = "; ".join(report.by_reason(sheet.skipped, most=3))
        raise mt.InputError(f"{data} has no numeric column: {causes}")

    with plain_warnings(VariablesWarning):  # the report says the same, better
        result = mt.fit(sheet.columns, progress=sys.stderr.isatty() or _Log(), **options)

    if output:
        result.save(output)
    overview = result.summary()
    if table:
        write_overview(overview, table)
    asked_for_power = options["power"] not in ("auto", None)
    print(report.describe(sheet, overview, asked_for_power, show_all))
    for what, path in (("fits", output), ("summary", table)):
        if path:
            print(f"Wrote the {what} to {terminal.printable(str(path))}")


class _Log:
    """Progress as whole lines, for a log file."""

    def __init__(self) -> None:
        self.last = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        if time.monotonic() - self.last >= LOG_EVERY:
            print(f"Fitting: {done:,} of {total:,} columns done", file=sys.stderr)
            self.last = time.monotonic()


def _power(text: str) -> str | float | None:
    word = text.lower()
    if word in ("auto", "gaussian", "joint", "none"):
        return None if word == "none" else word
    try:
        return float(text)
    except ValueError:
        raise mt.InputError(
            f"--power takes auto, gaussian, joint, none or a number, not {text!r}"
        ) from None
