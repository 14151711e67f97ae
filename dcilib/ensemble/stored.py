"""An ensemble's netCDF file: written from a checkpoint, and opened."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from dcilib.core import Array
from dcilib.ensemble.checkpoint import Checkpoint
from dcilib.ensemble.chunk import Chunk
from dcilib.errors import InputError
from dcilib.files import write
from dcilib.files.atomic import replacing

SAMPLE_PROBLEMS = (
    "sample_problems"  # an attribute: what is known against the set, as a JSON list of sentences
)
FAILED = "Failed runs"
REASONS_KEPT = 10
_BLOCK_VALUES = 200_000  # read or written at a time


@dataclass
class Naming:
    """Where a sample set holds its parameters: a variable for each of `names`, or else one under `label`."""

    names: Sequence[str] | None
    label: tuple[str, str] = ("parameters", "parameter")

    @property
    def variables(self) -> list[str]:
        return list(self.names or self.label[:1])

    def to_variables(self, parameters: Array) -> dict[str, tuple[Any, Array]]:
        if self.names:
            return {name: ("sample", column) for name, column in zip(self.names, parameters.T, strict=True)}
        return {self.label[0]: (("sample", self.label[1]), parameters)}

    def to_rows(self, samples: xr.Dataset) -> Array:
        return np.column_stack([samples.variables[name].values for name in self.variables])

    def to_chunk(self, samples: xr.Dataset, rows: Array, own: Sequence[str]) -> Chunk:
        """Some runs of a sample set. All but the parameters and the set's `own` variables are outputs."""
        runs = samples.isel(sample=rows)
        rest = runs.drop_vars([*self.variables, *own, "sample"], errors="ignore")
        outputs = {str(name): each.values for name, each in rest.items() if "sample" in each.dims}
        return Chunk(rows, self.to_rows(runs), outputs, layout=rest.isel(sample=slice(0)))

    def check_free(self, outputs: xr.Dataset, own: Sequence[str]) -> None:
        """Refuse a model that uses a name of the parameters, or one of the result's `own`."""
        for name in [*(self.names or self.label), *own]:
            if name in outputs.data_vars or (name in outputs.variables and name != self.label[1]):
                raise InputError(f"The model names an output {name!r}, which is taken. Rename it.")


def blocks(size: int, samples: xr.Dataset, least: int = 1) -> list[Array]:
    """All the rows, in parts that take little memory in a set like this one, but have at `least` so many."""
    each_row = sum(math.prod(each.shape[1:]) for each in samples.variables.values() if "sample" in each.dims)
    length = max(least, _BLOCK_VALUES // each_row // least * least)
    return np.split(np.arange(size), range(length, size, length))


def join(checkpoint: Checkpoint, naming: Naming, size: int, attrs: dict[str, Any]) -> None:
    """Write the netCDF file a block at a time."""
    assert checkpoint.layout is not None
    layout = checkpoint.layout.assign(naming.to_variables(checkpoint.load(np.arange(1)).parameters[:0]))
    layout = layout.assign(failed=("sample", np.zeros(0, bool))).assign_attrs(attrs)
    layout.attrs.pop(SAMPLE_PROBLEMS, None)
    write(layout, checkpoint.folder / ".whole.nc")
    reasons: Counter[str] = Counter()
    unanswered = 0
    with replacing(checkpoint.path) as temporary, netCDF4.Dataset(temporary, "w") as file:
        labels = _copy_layout(checkpoint.folder / ".whole.nc", file, size)
        for rows in blocks(size, layout, checkpoint.longest):
            chunk = checkpoint.load(rows)
            failures = chunk.failures()
            arrays = {name: values for name, (_, values) in naming.to_variables(chunk.parameters).items()}
            arrays |= chunk.outputs | {"failed": np.isin(rows, list(failures))}
            for name, variable in file.variables.items():
                if "sample" in variable.dimensions:
                    variable[rows[0] : rows[-1] + 1] = arrays.get(labels.get(name, name), np.nan)
            for reason in failures.values():
                reasons[reason if reason in reasons or len(reasons) < REASONS_KEPT else "other"] += 1
            unanswered += int((chunk.numbers() == 0).sum())
        file.setncatts({"failed_samples": reasons.total(), "failure_reasons": json.dumps(reasons)})
        if (
            unanswered
        ):  # no inversion can use those, whereas one NaN matters only if its output is constrained
            problem = (
                f"{FAILED}: the model gave no answer for {unanswered:,} of {size:,} samples, so the result "
                "holds only where the model works. Run them again or, if they failed by chance, delete the "
                f"attribute {SAMPLE_PROBLEMS!r} of the samples."
            )
            file.setncattr(SAMPLE_PROBLEMS, json.dumps([problem]))


def open_lazily(path: Path) -> xr.Dataset:
    """As `read`, but the values stay on disk until they are used."""
    # Opened by its name, the file could share the handle of an earlier one there, which is still in use.
    opener: Any = netCDF4.Dataset
    handle = CachingFileManager(opener, str(path), mode="r")
    stored = xr.open_dataset(NetCDF4DataStore(handle, mode="r"), decode_timedelta=False)
    samples = stored.rename(json.loads(stored.attrs.get("dcilib_labels", "{}")))
    samples.encoding = {}
    for variable in samples.variables.values():
        variable.encoding = {}  # in older xarray, drop_encoding reads every value
    samples.attrs = {name: value for name, value in samples.attrs.items() if not name.startswith("dcilib_")}
    samples.set_close(stored.close)
    return samples


def open_if_readable(path: Path) -> xr.Dataset | None:
    try:
        return open_lazily(path)
    except (OSError, RuntimeError, TypeError, ValueError):
        return None


def _copy_layout(source: Path, file: netCDF4.Dataset, size: int) -> dict[str, str]:
    """Returns the labels that are stored under other names."""
    with netCDF4.Dataset(source) as layout:
        file.setncatts(layout.__dict__)
        for name, dimension in layout.dimensions.items():
            file.createDimension(name, size if name == "sample" else len(dimension))
        for name, variable in layout.variables.items():
            attributes = variable.__dict__
            fill = attributes.pop("_FillValue", None)
            copy = file.createVariable(name, variable.dtype, variable.dimensions, fill_value=fill)
            copy.setncatts(attributes)
            if "sample" not in variable.dimensions:
                copy[...] = variable[...]
        return json.loads(layout.__dict__.get("dcilib_labels", "{}"))
