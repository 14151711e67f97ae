"""The file of a finished study. Beside the result it holds the rounds' plans, so that the study can go on."""

import io
import json
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from dcilib.adaptive.design import OWN_NAMES
from dcilib.adaptive.plan import Plan
from dcilib.ensemble.checkpoint import Settings
from dcilib.ensemble.chunk import Chunk
from dcilib.ensemble.stored import Naming, open_if_readable
from dcilib.errors import InputError
from dcilib.files import read, write
from dcilib.files.atomic import replacing
from dcilib.results.record import without_record

SETTINGS = "adapt_settings"
FORMAT_VERSION = 1
_GROUP = "dcilib_study"  # of netCDF. Each of its variables holds the bytes of one plan's .npz file


@dataclass
class Finished:
    """A stored result. It has no plans if release 0.2 wrote it, or `dcilib.write`."""

    result: xr.Dataset
    settings: Settings
    plans: list[Plan]
    errors: dict[int, str]
    waste: int

    @classmethod
    def at(cls, path: Path) -> "Finished | None":
        if (samples := open_if_readable(path)) is None:
            return None
        with samples:
            if SETTINGS not in samples.attrs or "initial_weight" not in samples:
                return None
        result = read(path)
        finished = cls(result, json.loads(result.attrs[SETTINGS]), [], {}, 0)
        with netCDF4.Dataset(path) as file:
            if (group := file.groups.get(_GROUP)) is None:
                return finished
            if group.version > FORMAT_VERSION:
                raise InputError(f"A later dcilib wrote {path}, in format {group.version}. Upgrade to go on.")
            group.set_auto_mask(False)
            for stored in group.variables.values():
                with np.load(io.BytesIO(stored[:].tobytes())) as arrays:
                    finished.plans.append(Plan.from_arrays(dict(arrays)))
            finished.errors = {int(row): why for row, why in json.loads(group.errors).items()}
            finished.waste = int(group.waste)
        return finished

    def runs(self, naming: Naming) -> Chunk:
        runs = naming.to_chunk(without_record(self.result), np.arange(self.result.sizes["sample"]), OWN_NAMES)
        runs.errors, runs.waste = self.errors, self.waste
        return runs

    def moved(self, result: xr.Dataset) -> float:
        """The share of the weight that lies elsewhere in another result. Targets cannot be compared."""
        return np.abs(result["r_value"].values - self.result["r_value"].values).mean() / 2


def write_finished(result: xr.Dataset, plans: list[Plan], runs: Chunk, path: Path) -> None:
    with replacing(path) as temporary:
        write(result, temporary.with_suffix(".nc"))
        temporary.with_suffix(".nc").replace(temporary)
        with netCDF4.Dataset(temporary, "a") as file:
            group = file.createGroup(_GROUP)
            errors = json.dumps(runs.errors, sort_keys=True)
            group.setncatts({"version": FORMAT_VERSION, "errors": errors, "waste": runs.waste})
            for number, plan in enumerate(plans, 1):
                np.savez(packed := io.BytesIO(), **plan.to_arrays())
                length = group.createDimension(f"bytes_{number}", len(packed.getvalue()))
                group.createVariable(f"plan_{number}", "u1", length)[:] = np.frombuffer(
                    packed.getvalue(), "u1"
                )
