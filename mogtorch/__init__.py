"""Small mixtures of Gaussians for thousands of variables at once, and decisions over them.

The names in `__all__` are the public interface; the modules behind them are not.
"""

from typing import TYPE_CHECKING, Any

from mogtorch import _moved
from mogtorch.errors import DiagramWarning, Error, FitWarning, InputError

if TYPE_CHECKING:
    from mogtorch.api.bootstrap import bootstrap
    from mogtorch.api.copula import CopulaFit, fit_copula
    from mogtorch.api.decisions import load_diagram
    from mogtorch.api.diagram import Diagram
    from mogtorch.api.fit import fit
    from mogtorch.api.fits import load
    from mogtorch.api.losses import cross_entropy, relative_entropy
    from mogtorch.api.multivariate import MultivariateFit, fit_multivariate
    from mogtorch.api.solution import Solution
    from mogtorch.api.tree import TreeFit, fit_tree
    from mogtorch.api.univariate import Fit
    from mogtorch.diagrams.analysis.posterior import Posterior
    from mogtorch.diagrams.model.expressions import apply, exp, log, maximum, minimum, sqrt, where
    from mogtorch.diagrams.model.nodes import Node
    from mogtorch.distributions.fitted import FittedDistribution
    from mogtorch.distributions.mixture import GaussianMixture
    from mogtorch.fitting.options import Tradeoff, Within
    from mogtorch.io.tables.api import read_table
    from mogtorch.sources.assessed import Assessed
    from mogtorch.sources.censored import Censored
    from mogtorch.sources.histogram import Histogram

__version__ = "0.1.0"

__all__ = [
    "Assessed",
    "Censored",
    "CopulaFit",
    "Diagram",
    "DiagramWarning",
    "Error",
    "Fit",
    "FitWarning",
    "FittedDistribution",
    "GaussianMixture",
    "Histogram",
    "InputError",
    "MultivariateFit",
    "Node",
    "Posterior",
    "Solution",
    "Tradeoff",
    "TreeFit",
    "Within",
    "apply",
    "bootstrap",
    "cross_entropy",
    "exp",
    "fit",
    "fit_copula",
    "fit_multivariate",
    "fit_tree",
    "load",
    "load_diagram",
    "log",
    "maximum",
    "minimum",
    "read_table",
    "relative_entropy",
    "sqrt",
    "where",
]

_moved.register()

if not TYPE_CHECKING:  # a type checker would otherwise accept any name

    def __getattr__(name: str) -> Any:
        """The names load on first use, so that `mogtorch --help` does not wait for PyTorch."""
        if name not in __all__:
            raise AttributeError(f"module 'mogtorch' has no attribute {name!r}")
        from mogtorch.api import fits as home

        if name == "read_table":
            from mogtorch.io.tables import api as home
        elif not hasattr(home, name):
            from mogtorch.api import decisions as home
        return getattr(home, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
