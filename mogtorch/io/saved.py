"""Saved fits."""

from mogtorch import files
from mogtorch.errors import InputError
from mogtorch.fitting import record
from mogtorch.fitting.result import Fit


def load(path: files.FilePath) -> Fit:
    """Read what `Fit.save` or `mogtorch fit -o` wrote. The tensors are on the CPU."""
    data = files.read_bytes(path)
    try:
        return Fit(*record.decode(data))
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None
