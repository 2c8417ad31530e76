"""What the saved formats share: JSON with a name and a version, read with a check on each field."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogtorch import files
from mogtorch.errors import InputError
from mogtorch.names import about

DTYPES = {"float32": torch.float32, "float64": torch.float64}
SUM_TOLERANCE = 1e-6
_ENCODER = json.JSONEncoder(allow_nan=False, check_circular=False)


class Format(NamedTuple):
    """`fields` takes a result's own fields to those of its file, and `read` takes them back."""

    name: str
    version: int
    fields: Callable[..., Mapping[str, Any]]
    read: Callable[["Document"], tuple[Any, ...]]

    def encode(self, *own: Any) -> str:
        """A field to a line. Python's floats print the digits that read back to the same bits."""
        fields = {"format": self.name, "version": self.version, **self.fields(*own)}
        return "{" + ",\n".join(f'"{key}": {_text(x)}' for key, x in fields.items()) + "}\n"

    def decode(self, document: "Document") -> tuple[Any, ...]:
        document.check_version(self.version)
        return self.read(document)


def _text(value: Any) -> str:
    """A tensor becomes nested lists, with null for what is not finite. Entries get a line each."""
    if isinstance(value, Iterator):
        return "[\n" + ",\n".join(map(_text, value)) + "\n]"
    if isinstance(value, Tensor):
        value = with_nulls(value)
    if isinstance(value, torch.dtype):
        value = str(value).removeprefix("torch.")
    return _ENCODER.encode(value)


def with_nulls(table: Tensor) -> Any:
    array = table.detach().cpu().numpy()
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def read_document(
    path: files.FilePath, formats: Sequence[Format]
) -> tuple[Format, tuple[Any, ...]]:
    """Which of the formats a saved fit has, and its result's fields."""
    data = files.read_bytes(path)
    with about(f"cannot load {path}"):
        document = Document(data)
        for own in formats:
            if own.name == document.get("format"):
                return own, own.decode(document)
        raise InputError(f'it is not a saved fit: "format" is not "{formats[0].name}" or the like')


class Document:
    """Anything amiss raises `InputError`."""

    def __init__(self, data: bytes) -> None:
        try:
            fields = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise InputError(f"it is not JSON, or is cut short ({error})") from None
        self._fields = fields if isinstance(fields, dict) else {}

    def get(self, key: str) -> Any:
        return self._fields.get(key)

    def require(self, holds: Any, rule: str) -> None:
        if not (holds.all() if isinstance(holds, Tensor) else holds):
            raise InputError(rule)

    def require_probabilities(self, key: str, table: Tensor) -> None:
        valid = (table >= 0).all(-1) & ((table.sum(-1) - 1).abs() <= SUM_TOLERANCE)
        self.require(valid, f'"{key}" must be probabilities that sum to 1')

    def check_version(self, newest: int) -> None:
        version = self.get("version")
        self.require(
            type(version) is int and version >= 1,
            f"its format version must be a whole number such as {newest}, not {version!r}",
        )
        self.require(
            version <= newest,
            f"it has format version {version!r} and this mogtorch reads up to {newest}; upgrade",
        )

    def dtype(self) -> torch.dtype:
        self.require(str(self.get("dtype")) in DTYPES, '"dtype" must be "float32" or "float64"')
        return DTYPES[self.get("dtype")]

    def batch_shape(self) -> tuple[int, ...]:
        shape = self.get("batch_shape")
        whole = isinstance(shape, list) and all(type(n) is int and n >= 0 for n in shape)
        self.require(whole and len(shape) < 32, '"batch_shape" must be a list of whole numbers')
        return tuple(shape)

    def names(self) -> tuple[str, ...]:
        names = self.get("names")
        valid = isinstance(names, list) and all(isinstance(name, str) for name in names)
        self.require(
            valid and len(set(names)) == len(names) > 0, '"names" must be distinct strings'
        )
        return tuple(names)

    def table(self, key: str, shape: Sequence[int | None], null: float | None = None) -> Tensor:
        """None in `shape` is any length but 0. `null` is what a null stands for, if allowed."""
        rule = f'"{key}" must be numbers of the shape {tuple(shape)}'.replace("None", "any")
        try:
            entries = np.array(self.get(key), dtype=object)
            if shape[0] == 0 and entries.shape == (0,):
                entries = entries.reshape([1 if n is None else n for n in shape])
            kinds = set(map(type, entries.flat)) - {int, float} - ({type(None)} if null else set())
            array = entries.astype(float)
        except (TypeError, ValueError, OverflowError, RuntimeError):
            raise InputError(rule) from None
        fits = array.ndim == len(shape) and all(
            own > 0 if n is None else own == n for own, n in zip(array.shape, shape, strict=True)
        )
        missing = np.equal(entries, np.array(None))
        self.require(fits and not kinds and (np.isfinite(array) | missing).all(), rule)
        return torch.from_numpy(np.where(missing, null or math.nan, array))
