"""The public names for fitting, and `load`."""

# ruff: noqa: F401

from mogtorch import files
from mogtorch.api.bootstrap import bootstrap
from mogtorch.api.copula import CopulaFit, fit_copula
from mogtorch.api.fit import fit
from mogtorch.api.losses import cross_entropy, relative_entropy
from mogtorch.api.multivariate import MultivariateFit, fit_multivariate
from mogtorch.api.summary import Overview
from mogtorch.api.tree import TreeFit, fit_tree
from mogtorch.api.univariate import AssessedPoints, Fit
from mogtorch.distributions.fitted import FittedDistribution
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.fitting.options import Tradeoff, Within
from mogtorch.io.documents import Format, read_document
from mogtorch.io.fits import COPULA_FIT, FIT, FORMATS, MULTIVARIATE_FIT, TREE_FIT
from mogtorch.sources.assessed import Assessed
from mogtorch.sources.censored import Censored
from mogtorch.sources.histogram import Histogram


def load(path: files.FilePath) -> Fit | MultivariateFit | TreeFit | CopulaFit:
    """Read a fit of any kind that `save` wrote, onto the CPU."""
    found, fields = read_document(path, FORMATS)
    kinds: dict[Format, type[Fit | MultivariateFit | TreeFit | CopulaFit]] = {
        FIT: Fit,
        MULTIVARIATE_FIT: MultivariateFit,
        TREE_FIT: TreeFit,
        COPULA_FIT: CopulaFit,
    }
    return kinds[found](*fields)
