"""The folder of finished runs from which `simulate`, `adapt` and a `Study` go on."""

import json
import shutil
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from dcilib.core import Array
from dcilib.ensemble.chunk import Chunk
from dcilib.ensemble.model import check_same_shapes, shapes_of
from dcilib.ensemble.place import folder_of, notify
from dcilib.errors import InputError
from dcilib.files import read, write
from dcilib.files.atomic import replacing

# In formats 1 and 2 a chunk held consecutive rows, from the one that named it. Format 1 listed the reason for
# each failure, and no cost; its layout held the parameters and `failed` too.
FORMAT_VERSION = 3
_VERSION_KEY = "dcilib_checkpoint_format"
_NOT_COMPARED = (_VERSION_KEY, "dcilib_chunk", "source")  # the last two are from earlier formats

Settings = dict[str, Any]
Arrays = dict[str, Any]


def changes(old: Settings, new: Settings, free: Collection[str] = ()) -> str:
    """How settings differ, in words."""
    new = json.loads(json.dumps(new, default=str))
    return "; ".join(
        f"{name} was {old.get(name)!r} and is now {new.get(name)!r}"
        for name in old | new
        if name not in (*_NOT_COMPARED, *free) and repr(old.get(name)) != repr(new.get(name))
    )


class Checkpoint:
    """``NAME.partial/`` holds the settings, the outputs' layout without samples, and a file for each chunk.

    Each is written in one step, so a kill leaves only whole ones. One that is damaged later is named, and
    made again. Chunks are only ever added: where two hold the same row, the later counts.

    Whoever has all the runs in memory anyway passes `memory`, and no chunk's file is then read twice.
    """

    def __init__(self, path: Path, memory: dict[Any, tuple[int, Chunk]] | None = None) -> None:
        self.path, self.folder, self._memory = path, folder_of(path), memory
        self._files: dict[Path, tuple[int, Array]] = {}  # the order of each, and its rows
        self._outputs: list[str] = []
        self._last_order, self._begun = 0, False

        self.settings: Settings = self._stored_settings()
        self.layout: xr.Dataset | None = self._read(self.folder / "layout.nc", read)
        for file in self.folder.glob("[0-9]*.npz"):
            if found := self._read(file, self._chunk_in):
                self._note(file, *found)
        if self.layout is not None and self._outputs:  # that of format 1 has more
            self.layout = self.layout.drop_vars(set(self.layout) - set(self._outputs))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """A call that ends before its first answer must not stand in the way of a corrected one."""
        if self._begun and not self.exists:
            self.discard()

    @property
    def exists(self) -> bool:
        """Whether there is work to lose: an answer, or runs that the user was asked to make."""
        return bool(self._outputs) or (self.folder / "asked.npz").exists()

    @property
    def longest(self) -> int:
        """The most rows in a chunk. To load fewer at a time would read its file again and again."""
        return max(len(rows) for _, rows in self._files.values())

    def _stored_settings(self) -> Settings:
        names = {file.name for file in self.folder.glob("[!.]*")}
        if not names and not self.folder.is_file():
            return {}
        has_runs = bool(names & {"layout.nc", "round-1.npz"})
        file = self.folder / "settings.json"
        if has_runs and not self._read(file, lambda file: json.loads(file.read_bytes())[_VERSION_KEY]):
            return {}  # the runs' own parameters will show whether they are this call's
        try:
            settings = json.loads(file.read_bytes())
            version = settings[_VERSION_KEY]
        except (OSError, ValueError, LookupError, TypeError):
            raise InputError(
                f"{self.folder} is in the way, and holds no run of dcilib's. Move it away."
            ) from None
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"A later dcilib wrote {self.folder}, in format {version}. Upgrade to resume it."
            )
        return settings

    def claim(self, settings: Settings, free: Collection[str] = ()) -> None:
        """Take the folder for a call with these settings, of which only the `free` ones may have changed."""
        if self.exists and self.settings and (changed := changes(self.settings, settings, free)):
            raise self.refusal(changed)
        if not self.exists:
            self._files, self.layout = {}, None
        self.settings = {_VERSION_KEY: FORMAT_VERSION, **settings}

    def refusal(self, cause: str) -> InputError:
        """The error for a run that must not be resumed."""
        return InputError(
            f"Cannot resume the unfinished run in {self.folder}: {cause}. "
            "Go back to its settings, choose another output, or delete that folder to start anew."
        )

    def begin(self, chunks: Iterable[Chunk] = (), arrays: Mapping[str, Arrays] | None = None) -> None:
        """Make ready to save. A new folder starts with the given contents, and appears in one step."""
        if self._begun:
            return
        if self.exists:
            self._save_settings()
        else:
            self.discard()
            self.folder = self._aside()
            self.folder.mkdir()
            try:
                self._save_settings()
                for name, contents in (arrays or {}).items():
                    self.save_arrays(name, contents)
                for chunk in filter(len, chunks):
                    self.save(chunk)
                self.folder.rename(folder_of(self.path))
            finally:
                shutil.rmtree(self.folder, ignore_errors=True)
                self.folder = folder_of(self.path)
            self._files = {self.folder / file.name: facts for file, facts in self._files.items()}
        self._begun = True

    def missing(self, size: int) -> Array:
        """The rows below `size` that have not been run."""
        lacking = np.ones(size, bool)
        for _, rows in self._files.values():
            lacking[rows[rows < size]] = False
        return np.flatnonzero(lacking)

    def chunks(self, low: float = 0, high: float = np.inf) -> Iterable[Chunk]:
        """Those that reach into a range of rows, the earliest first."""
        near = [file for file, (_, rows) in self._files.items() if rows[0] < high and rows[-1] >= low]
        return (self._chunk_in(file)[1] for file in sorted(near, key=lambda file: self._files[file][0]))

    def load(self, rows: Array) -> Chunk:
        return Chunk.joined([chunk.only(rows) for chunk in self.chunks(rows[0], rows[-1] + 1)])

    def save(self, chunk: Chunk) -> None:
        if chunk.layout is not None and self.layout is None:
            self.save_layout(chunk.layout)
        if chunk.outputs and self.layout is not None:
            known = {name: self.layout.variables[name] for name in self.layout}  # indexing it would be slow
            check_same_shapes(shapes_of(known), shapes_of(chunk.outputs))
        order, name = self._last_order + 1, str(chunk.rows[0])
        if (self.folder / f"{name}.npz").exists():
            name += f".{order}"
        index = {"outputs": list(chunk.outputs), "errors": chunk.errors, "waste": chunk.waste, "order": order}
        arrays = {f"arr_{k}": values for k, values in enumerate([*chunk.outputs.values(), chunk.parameters])}
        self.save_arrays(name, arrays | {"rows": chunk.rows, "index": json.dumps(index)})
        self._note(self.folder / f"{name}.npz", order, chunk)

    def save_layout(self, layout: xr.Dataset) -> None:
        write(layout, self.folder / "layout.nc")
        self.layout = read(self.folder / "layout.nc")  # as a resumed run would see it

    def save_arrays(self, name: str, arrays: Arrays) -> None:
        with replacing(self.folder / f"{name}.npz") as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)

    def load_arrays(self, name: str) -> Arrays | None:
        return self._read(self.folder / f"{name}.npz", _arrays_in) if self.exists else None

    def discard(self) -> None:
        """Delete the folder. It is renamed first, so that a kill does not leave half of it in place."""
        if self.folder.exists():
            shutil.rmtree(self.folder.rename(self._aside()), ignore_errors=True)
        self._outputs, self._begun = [], False

    def _aside(self) -> Path:
        return self.path.with_name(f".{uuid.uuid4().hex}.partial")

    def _save_settings(self) -> None:
        with replacing(self.folder / "settings.json") as temporary:
            temporary.write_text(json.dumps(self.settings, indent=1, default=str))

    def _note(self, file: Path, order: int, chunk: Chunk) -> None:
        self._files[file], self._last_order = (order, chunk.rows), max(self._last_order, order)
        self._outputs = self._outputs or list(chunk.outputs)

    def _read(self, file: Path, reader: Callable[[Path], Any]) -> Any:
        """What a file holds, or None if it is missing or damaged."""
        if not file.exists():
            return None
        file.open("rb").close()  # a file that may not be opened is not damaged
        try:
            return reader(file)
        except MemoryError:
            raise
        except Exception:  # each format has many ways to fail
            notify(f"{file} is damaged. It is set aside, and what it held will be made again.")
            file.replace(file.with_name(f"{file.name}.damaged"))
            return None

    def _chunk_in(self, file: Path) -> tuple[int, Chunk]:
        if self._memory is None:
            return _decoded(file)
        key = (file.name, (facts := file.stat()).st_mtime_ns, facts.st_size)
        if key not in self._memory:
            self._memory[key] = _decoded(file)
        return self._memory[key]


def _arrays_in(file: Path) -> Arrays:
    with file.open("rb") as opened, np.load(opened) as arrays:
        return dict(arrays)


def _decoded(file: Path) -> tuple[int, Chunk]:
    """A chunk of any format, after its place in the order of saving."""
    arrays = _arrays_in(file)
    index, rows = json.loads(arrays.pop("index").item()), arrays.pop("rows", None)
    values = [arrays[f"arr_{k}"] for k in range(len(arrays))]
    if "reasons" in index:  # format 1
        errors = zip(np.flatnonzero(values.pop()).tolist(), index["reasons"], strict=True)
        index = {"outputs": index["names"][:-2], "errors": dict(errors), "cost": len(values[-1])}
    if rows is None:  # formats 1 and 2
        rows = int(file.stem) + np.arange(len(values[-1]))
        index["errors"] = {rows[int(at)]: why for at, why in index["errors"].items()}
        index |= {"waste": index["cost"] - len(rows), "order": 0}
    outputs = dict(zip(index["outputs"], values[:-1], strict=True))
    reasons = {int(row): why for row, why in index["errors"].items()}
    return index["order"], Chunk(rows, values[-1], outputs, reasons, index["waste"])
