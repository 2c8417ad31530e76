"""Reading and writing whole files, with errors that name them."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

from mogtorch.errors import FileError, InputError

FilePath = str | os.PathLike[str]


def read_bytes(path: FilePath, limit: int | None = None) -> bytes:
    source = checked(path)
    try:
        with source.open("rb") as file:
            data = file.read(-1 if limit is None else limit + 1)
    except (OSError, ValueError) as error:
        raise FileError(f"cannot read {path}: {getattr(error, 'strerror', '') or error}") from error
    if limit is not None and len(data) > limit:
        raise FileError(f"cannot read {path}: it is larger than the limit of {limit / 1e6:g} MB")
    return data


def write_atomically(path: FilePath, text: str | bytes | Iterable[str]) -> None:
    """Write bytes or UTF-8 text, whole or in parts. The path gets all of it, or is unchanged."""
    given = checked(path)
    parts = (
        own.encode("utf-8", "backslashreplace") if isinstance(own, str) else own
        for own in ([text] if isinstance(text, str | bytes) else text)
    )
    target = given.resolve()
    temporary = target.parent / f".mogtorch-{uuid.uuid4().hex}.tmp"
    try:
        if given.exists() and not given.is_file():  # a pipe or a device must not be replaced
            with given.open("wb") as file:
                file.writelines(parts)
            return
        with temporary.open("xb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def checked(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, but got a {type(path).__name__}")
    return Path(path)
