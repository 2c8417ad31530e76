"""Reading and writing whole files, with errors that name them."""

import contextlib
import os
import shutil
import uuid
from pathlib import Path

from mogtorch.errors import FileError, InputError

FilePath = str | os.PathLike[str]


def read_bytes(path: FilePath) -> bytes:
    try:
        return _checked(path).read_bytes()
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror or error}") from error


def write_atomically(path: FilePath, text: str) -> None:
    """Write UTF-8 text so that the path holds either all of it or what it held before."""
    given, data = _checked(path), text.encode("utf-8", "backslashreplace")
    target = given.resolve()
    temporary = target.parent / f".mogtorch-{uuid.uuid4().hex}.tmp"
    try:
        if given.exists() and not given.is_file():  # a pipe or a device must not be replaced
            given.write_bytes(data)
            return
        with temporary.open("xb") as file:
            file.write(data)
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


def _checked(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, but got a {type(path).__name__}")
    return Path(path)
