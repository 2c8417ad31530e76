"""Figures 4 and 5 of Poland and Shachter (1993), drawn from our own fits.

python examples/paper_figures.py [picture.png]
"""

import sys

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from scipy import stats

import mogtorch as mt


def transformed(ax: Axes, name: str, source: stats.rv_continuous) -> None:
    """Figure 4: the density after the power, beside the Gaussian with its mean and variance."""
    fit = mt.fit(source, power="gaussian", size=1)
    x = torch.tensor(source.ppf(stats.norm.cdf(np.linspace(-3.6, 3.6, 400))))
    y = fit.transform(x)
    density = source.pdf(x) / fit.transform.log_abs_det_jacobian(x, y).exp().numpy()
    ax.fill_between(y, density, color="0.75", label="transformed source")
    ax.plot(y, fit.mixture.log_prob(y).exp(), label="Gaussian")
    power = round(fit.power.item(), 3) + 0.0
    ax.set_title(f"{name}, power {power:g}: D = {fit.relative_entropy:.4f}", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def untransformed(ax: Axes, name: str, source: stats.rv_continuous, size: int) -> None:
    """Figure 5: a mixture fitted to the source as it is."""
    fit = mt.fit(source, power=None, size=size)
    fit.plot(ax=ax)
    ax.set_title(f"{name}, size {size}: D = {fit.relative_entropy:.4f}", fontsize="medium")


def main(path: str = "paper-figures.png") -> None:
    figure, axes = pyplot.subplot_mosaic("AAABBB;CCDDEE", figsize=(11, 6), layout="constrained")
    transformed(axes["A"], "Exponential", stats.expon())
    transformed(axes["B"], "Odds of the uniform", stats.uniform())
    untransformed(axes["C"], "Exponential", stats.expon(), 3)
    untransformed(axes["D"], "Uniform", stats.uniform(), 2)
    untransformed(axes["E"], "Uniform", stats.uniform(), 5)
    figure.savefig(path, dpi=90)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
