"""Small mixtures of Gaussians for thousands of variables at once, and decisions over them.

The names in `__all__` are the public interface; the modules behind them are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mogtorch.errors import DiagramWarning, Error, FitWarning, InputError

if TYPE_CHECKING:
    from mogtorch.diagrams.diagram import Diagram
    from mogtorch.diagrams.model.expressions import apply, exp, log, maximum, minimum, sqrt, where
    from mogtorch.distributions.mixture import GaussianMixture
    from mogtorch.fitting.api import fit
    from mogtorch.fitting.criteria import Tradeoff, Within
    from mogtorch.fitting.entropy import cross_entropy, relative_entropy
    from mogtorch.fitting.multivariate.api import fit_multivariate
    from mogtorch.fitting.multivariate.result import MultivariateFit
    from mogtorch.fitting.result import Fit
    from mogtorch.fitting.tree.api import fit_tree
    from mogtorch.fitting.tree.result import TreeFit
    from mogtorch.io.diagrams import load_diagram
    from mogtorch.io.saved import load
    from mogtorch.io.tables.api import read_table
    from mogtorch.sources.assessed import Assessed
    from mogtorch.sources.histogram import Histogram

__version__ = "0.1.0"

__all__ = [
    "Assessed",
    "Diagram",
    "DiagramWarning",
    "Error",
    "Fit",
    "FitWarning",
    "GaussianMixture",
    "Histogram",
    "InputError",
    "MultivariateFit",
    "Tradeoff",
    "TreeFit",
    "Within",
    "apply",
    "cross_entropy",
    "exp",
    "fit",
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

# These load on first use, so that `mogtorch --help` does not wait for PyTorch.
_HOMES = {
    "Assessed": "sources.assessed",
    "Diagram": "diagrams.diagram",
    "Fit": "fitting.result",
    "GaussianMixture": "distributions.mixture",
    "Histogram": "sources.histogram",
    "MultivariateFit": "fitting.multivariate.result",
    "Tradeoff": "fitting.criteria",
    "TreeFit": "fitting.tree.result",
    "Within": "fitting.criteria",
    "cross_entropy": "fitting.entropy",
    "fit": "fitting.api",
    "fit_multivariate": "fitting.multivariate.api",
    "fit_tree": "fitting.tree.api",
    "load": "io.saved",
    "load_diagram": "io.diagrams",
    "read_table": "io.tables.api",
    "relative_entropy": "fitting.entropy",
} | dict.fromkeys(
    ["apply", "exp", "log", "maximum", "minimum", "sqrt", "where"], "diagrams.model.expressions"
)

if not TYPE_CHECKING:  # a type checker would otherwise accept any name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'mogtorch' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"mogtorch.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
