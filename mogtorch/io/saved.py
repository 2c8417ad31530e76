"""Saved fits."""

from typing import Any

from mogtorch import files
from mogtorch.errors import InputError
from mogtorch.fitting import record
from mogtorch.fitting.documents import Document
from mogtorch.fitting.multivariate import record as multivariate
from mogtorch.fitting.multivariate.result import MultivariateFit
from mogtorch.fitting.result import Fit
from mogtorch.fitting.tree import result as tree
from mogtorch.names import about


def load(path: files.FilePath) -> Any:
    """Read the `Fit`, `MultivariateFit` or `TreeFit` that `save` wrote, onto the CPU."""
    data = files.read_bytes(path)
    with about(f"cannot load {path}"):
        document = Document(data)
        match document.get("format"):
            case record.FORMAT:
                return Fit(*record.decode(document))
            case multivariate.FORMAT:
                return MultivariateFit(*multivariate.decode(document))
            case tree.FORMAT:
                return tree.decode(document)
        raise InputError(f'it is not a saved fit: "format" is not "{record.FORMAT}" or the like')
