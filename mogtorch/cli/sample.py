"""`mogtorch sample`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mogtorch as mt
from mogtorch import files, terminal
from mogtorch.cli.surroundings import check_paths

# Values that are drawn and written at a time.
VALUES_AT_ONCE = 1 << 18


def sample(
    fits: Annotated[Path, Argument(help="A saved fit of any kind.", show_default=False)],
    rows: Annotated[int, Option("--rows", "-n", min=1, help="How many rows to draw.")] = 1000,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save them as CSV, and do not print them.")
    ] = None,
    seed: Annotated[
        int, Option(min=0, max=2**63 - 1, help="The same seed gives the same rows.")
    ] = 0,
) -> None:
    """Draw rows from a saved fit, with a column for each variable."""
    check_paths(fits, output)
    result: Any = mt.load(fits)
    # These bring in PyTorch, which `--help` should not wait for.
    import torch

    from mogtorch.io.export import as_csv
    from mogtorch.names import position_names

    distribution, names = result.distribution, list(result.names)
    if distribution.event_shape and distribution.batch_shape:
        groups = position_names(tuple(distribution.batch_shape))
        names = [f"{group}/{name}" for group in groups for name in names]
    if not names:
        raise mt.InputError(f"{fits} holds no variables")
    if failed := _failed(result, names):
        said = f"{terminal.listed(failed, 10)} could not be fitted, and will be empty"
        print(f"mogtorch: warning: {terminal.printable(said)}", file=sys.stderr)

    def lines(heading: list[str], line_end: str) -> Iterator[str]:
        yield as_csv([heading], line_end)
        step = max(1, VALUES_AT_ONCE // len(names))
        for first in range(0, rows, step):
            draws = distribution.sample((min(step, rows - first),))
            yield as_csv(draws.reshape(len(draws), -1).tolist(), line_end)

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if output is None:
            shown = list(map(terminal.printable, names)) if sys.stdout.isatty() else names
            sys.stdout.writelines(lines(shown, "\n"))
            return
        files.write_atomically(output, lines(names, "\r\n"))
    print(f"Wrote {rows:,} rows of {len(names):,} variables to {terminal.printable(str(output))}")


def _failed(result: Any, names: list[str]) -> list[str]:
    own = result.marginals if isinstance(result, mt.CopulaFit) else result
    if isinstance(own, mt.TreeFit):
        return []
    statuses = own.status.ravel().repeat(len(names) // own.status.size)
    return [name for name, x in zip(names, statuses, strict=True) if x in ("empty", "invalid")]
