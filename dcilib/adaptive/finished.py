"""The file of a finished study. Beside the result it holds the rounds' plans, so that the study can go on."""

import io
import json
from dataclasses import replace
from zipfile import BadZipFile

import netCDF4
import numpy as np
import xarray as xr

from dcilib.adaptive.design import Design
from dcilib.ensemble.checkpoint import Checkpoint, changes
from dcilib.ensemble.chunk import Chunk
from dcilib.ensemble.stored import open_if_readable
from dcilib.errors import InputError
from dcilib.files import read, write
from dcilib.files.atomic import replacing
from dcilib.results.record import without_record

SETTINGS = "adapt_settings"
FORMAT_VERSION = 1
# A group of netCDF, each of whose variables holds the bytes of one plan's .npz file. A result has none if
# release 0.2 wrote it, or `dcilib.write`.
_GROUP = "dcilib_study"


def reopen(checkpoint: Checkpoint, design: Design) -> str:
    """Adopt the finished file, unless there is unfinished work. Returns why a file does not serve, if so."""
    path = checkpoint.path
    if checkpoint.has_work or not (path.exists() and path.stat().st_size):
        return ""
    with open_if_readable(path) or xr.Dataset() as samples:
        if SETTINGS not in samples.attrs or "initial_weight" not in samples:
            return "it is no study's result"
        settings = json.loads(samples.attrs[SETTINGS])
    plans, errors, waste = {}, {}, 0
    with netCDF4.Dataset(path) as file:
        if (group := file.groups.get(_GROUP)) is not None:
            if group.version > FORMAT_VERSION:
                raise InputError(f"A later dcilib wrote {path}, in format {group.version}. Upgrade to go on.")
            group.set_auto_mask(False)
            for number, stored in enumerate(group.variables.values(), 1):
                try:
                    plans[f"round-{number}"] = dict(np.load(io.BytesIO(stored[:].tobytes())))
                except (BadZipFile, EOFError, OSError, ValueError):
                    raise InputError(
                        f"{path} is damaged in round {number}. Put back a copy, or choose another output."
                    ) from None
            errors, waste = {int(row): why for row, why in json.loads(group.errors).items()}, int(group.waste)
    if changed := changes(settings, *design.settings(settings)):
        return changed
    if not plans and design.budget > settings["budget"]:
        return "it lacks the plans of its rounds, without which the budget cannot be raised"
    result = read(path)
    runs = design.naming.to_chunk(without_record(result), np.arange(result.sizes["sample"]))
    checkpoint.adopt(result, [lambda: replace(runs, errors=errors, waste=waste)], plans)
    return ""


def write_finished(result: xr.Dataset, checkpoint: Checkpoint, runs: Chunk, rounds: int) -> None:
    with replacing(checkpoint.path) as temporary:
        write(result, temporary.with_suffix(".nc"))
        temporary.with_suffix(".nc").replace(temporary)
        with netCDF4.Dataset(temporary, "a") as file:
            group = file.createGroup(_GROUP)
            errors = json.dumps(runs.errors, sort_keys=True)
            group.setncatts({"version": FORMAT_VERSION, "errors": errors, "waste": runs.waste})
            for number in range(1, rounds + 1):
                np.savez(packed := io.BytesIO(), **checkpoint.arrays[f"round-{number}"])
                contents = np.frombuffer(packed.getvalue(), "u1")
                length = group.createDimension(f"bytes_{number}", len(contents))
                group.createVariable(f"plan_{number}", "u1", length)[:] = contents
