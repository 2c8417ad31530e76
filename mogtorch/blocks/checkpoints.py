"""Finished blocks on disk, so that a run can resume. `docs/scale.md` describes the format."""

import dataclasses
import hashlib
import io
import json
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mogtorch import files
from mogtorch.errors import FileError, InputError
from mogtorch.fitting.estimates import Estimates
from mogtorch.fitting.notes import Flag
from mogtorch.fitting.options import Options
from mogtorch.fitting.status import Outcome
from mogtorch.io.documents import Document
from mogtorch.names import about
from mogtorch.sources.blocks import BlockSource

FORMAT = "mogtorch-checkpoint"
VERSION = 2
MANIFEST = "checkpoint.json"

Arrays = dict[str, np.ndarray]


class Checkpoint:
    """`edges` cut the columns in blocks: those of the first run, whatever this one would choose."""

    def __init__(
        self,
        folder: files.FilePath,
        source: BlockSource,
        bounds: np.ndarray,
        options: Options,
        edges: Sequence[int],
    ) -> None:
        self.folder, self.per_column = files.checked(folder), source.per_column
        settings = {key: _plain(value) for key, value in dataclasses.asdict(options).items()}
        del settings["covariance"]  # blocks are of single variables
        settings["truncated"] = _hashed(bounds[2:].tolist()) if len(bounds) > 2 else None
        bounds = bounds[:2]
        settings["bounds"] = _hashed(
            np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds).tolist()
        )
        settings["infer_bounds"] = _hashed(np.isinf(bounds).tolist())
        data = _hashed([source.names, source.digest()])
        if (self.folder / MANIFEST).exists():
            with about(f"cannot resume from {folder}"):
                self.edges = _resumed(
                    Document(files.read_bytes(self.folder / MANIFEST)), data, settings, edges[-1]
                )
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if any(self.folder.glob("block-*.npz")):
                raise InputError(f"{folder} has blocks but no {MANIFEST}; use an empty folder")
        except OSError as error:
            raise FileError(f"cannot make the folder {folder}: {error.strerror}") from None
        self.edges = list(edges)
        fields = {"format": FORMAT, "version": VERSION, "data": data, "options": settings}
        files.write_atomically(
            self.folder / MANIFEST, json.dumps(fields | {"edges": self.edges}) + "\n"
        )

    def load(self, block: int) -> Arrays | None:
        """None if the block is not there, or is damaged; it is then fitted again."""
        count = (self.edges[block + 1] - self.edges[block]) * self.per_column
        try:
            with (
                (self.folder / f"block-{block}.npz").open("rb") as file,
                np.load(file, allow_pickle=False) as saved,
            ):
                arrays = {field: saved[field] for field in Estimates._fields[:-4]}
                arrays["modes"] = arrays["thresholds"] = np.empty((count, 0))
                # Blocks of version 1 have neither.
                arrays["ks"] = saved.get("ks", np.full(count, np.nan))
                words = saved.get("flags", [""] * count)
            arrays["flags"] = np.array([Flag.of(own.split()) for own in words], np.int64)
            arrays["outcome"] = np.array(
                [Outcome[name.upper()] for name in arrays["outcome"]], np.int64
            )
        except (
            OSError,
            ValueError,
            KeyError,
            EOFError,
            TypeError,
            AttributeError,
            zipfile.BadZipFile,
        ):
            return None
        return arrays if all(own.shape[:1] == (count,) for own in arrays.values()) else None

    def store(self, block: int, arrays: Arrays) -> None:
        buffer, names = io.BytesIO(), [Outcome(code).name.lower() for code in arrays["outcome"]]
        fields: dict[str, Any] = arrays | {"outcome": np.array(names)}
        fields["flags"] = np.array([" ".join(Flag(int(bits)).words) for bits in arrays["flags"]])
        np.savez(buffer, **fields)
        files.write_atomically(self.folder / f"block-{block}.npz", buffer.getvalue())


def _resumed(saved: Document, data: str, settings: Mapping[str, Any], columns: int) -> list[int]:
    saved.require(saved.get("format") == FORMAT, f"{MANIFEST} is not a checkpoint's")
    saved.check_version(VERSION)
    advice = "since it was started; delete the folder, or name another, to start afresh"
    saved.require(saved.get("data") == data, f"the data has changed {advice}")
    before, edges = saved.get("options"), saved.get("edges")
    saved.require(isinstance(before, dict), '"options" is damaged')
    before = {"weight_type": None, "truncated": None} | before  # version 1 had neither
    changed = [key for key in before if before[key] != settings.get(key)]
    saved.require(not changed, f"the option {', '.join(changed)} has changed {advice}")
    whole = isinstance(edges, list) and all(type(edge) is int for edge in edges)
    saved.require(
        whole and edges == sorted({0, *edges, columns}) and edges[-1] == columns,
        '"edges" is damaged',
    )
    return list(edges)


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(value, default=float))


def _hashed(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
