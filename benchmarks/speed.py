"""`mt.fit(table, max_size=5)` on real tables against scikit-learn, and the work around a fit."""

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import mogtorch as mt
from benchmarks import peers
from benchmarks.accuracy import log_score, sklearn_cdf
from benchmarks.timing import arguments, timed
from benchmarks.workloads import long_real_columns, real_table

LEVELS = [[0.01], [0.05], [0.5], [0.95], [0.99]]


def compare(name: str, table: Any, subset: int, rounds: int, device: str) -> None:
    """The peer takes evenly spaced columns, and its time is scaled to all of them."""
    columns = list(table.values() if isinstance(table, dict) else table.T)
    places = range(0, len(columns), max(1, len(columns) // subset))
    some, fits, models = [columns[at] for at in places], [], []

    def around() -> None:
        with tempfile.TemporaryDirectory() as folder:
            fits[-1].summary()
            fits[-1].save(Path(folder, "fits.json"))

    def figures() -> None:
        own = fits[-1].distribution
        _ = own.mean, own.stddev, own.icdf(LEVELS)

    ours, saving, moments, theirs = timed(
        lambda: fits.append(mt.fit(table, max_size=5, device=device).to("cpu")),
        around,
        figures,
        lambda: models.append(peers.sklearn_columns(some)),
        rounds=rounds,
    ).T
    ratios = theirs * len(columns) / len(some) / ours
    gains = [
        log_score(fits[-1][at].distribution.cdf, x, False) - log_score(sklearn_cdf(*own), x, False)
        for at, x, own in zip(places, some, models[-1], strict=True)
        if own is not None
    ]
    print(
        f"{name}: {len(columns):,} columns in {np.median(ours):.3f} s\n"
        f"  scikit-learn, on {len(some)} of them, takes {np.median(ratios):.0f} times that "
        f"({ratios.min():.0f} to {ratios.max():.0f})\n"
        f"  our log score less its: mean {np.mean(gains):.3f}, median {np.median(gains):.3f}\n"
        f"  the summary and saving take {np.median(saving / ours):.2f} times the fit, and the "
        f"mean, std and five quantiles {np.median(moments / ours):.2f}"
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--subset", type=int, default=250, help="columns that the peer is timed on")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mt.FitWarning)
    print(f"{os.cpu_count()} cores. Medians of {options.rounds} rounds, taken in turns.")
    tables = {"Real columns, as one dict": long_real_columns()}
    for name in "ISLR::NCI60", "modeldata::cells", "ggplot2::diamonds":
        tables[name] = real_table(*name.split("::"))
    for name, table in tables.items():
        compare(name, table, options.subset, options.rounds, options.device)


if __name__ == "__main__":
    main()
