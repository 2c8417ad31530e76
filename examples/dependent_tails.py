"""The tail of a sum, with and without dependence, against days that no fit has seen.

The data is four European stock indices from 1991 to 1998; see README.md for its source.
"""

from pathlib import Path

import numpy as np

import mogtorch as mt

LEVELS = [0.01, 0.05]


def main() -> dict[str, np.ndarray]:
    prices = np.genfromtxt(Path(__file__).with_name("stock_indices.csv"), delimiter=",", names=True)
    returns = {name: 100 * np.diff(np.log(prices[name])) for name in prices.dtype.names or ()}
    known = {name: column[::2] for name, column in returns.items()}
    totals = np.sum([column[1::2] for column in returns.values()], 0)
    fits = {
        "independent": mt.fit(known),
        "selector tree": mt.fit_tree(known),
        "copula": mt.fit_copula(known),
        "common selector": mt.fit_multivariate(known),
    }
    print(f"The sum of four daily returns, in percent, on {len(totals)} held-out days\n")
    print(f"{'':16}{'std':>6}{'1% point':>10}{'days below':>12}{'5% point':>10}{'days below':>12}")
    rows = {"held-out days": (totals.std(), np.quantile(totals, LEVELS))}
    for name, fit in fits.items():
        d = mt.Diagram()
        d.value("total", d.mixtures(fit).sum())
        profile = d.solve().risk_profile()
        rows[name] = profile.stddev.item(), profile.icdf(LEVELS).numpy()
    shares = {name: (totals[:, None] < points).mean(0) for name, (_, points) in rows.items()}
    for name, (std, points) in rows.items():
        cells = (f"{x:10.2f}{share:12.1%}" for x, share in zip(points, shares[name], strict=True))
        print(f"{name:16}{std:6.2f}{''.join(cells)}")
    return shares


if __name__ == "__main__":
    main()
