"""Whether stored runs came from this model. Functions cannot be compared, but their answers can."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from dcilib.ensemble.checkpoint import Checkpoint
from dcilib.ensemble.chunk import Chunk
from dcilib.ensemble.model import agree, shapes_of
from dcilib.ensemble.runner import Runner
from dcilib.ensemble.shipped import generators
from dcilib.errors import InputError, TrustWarning

_FAR = 10  # times a random model's own scatter. Chance goes so far on one sample in 16, on three in 4,000


def witnesses(runs: Chunk) -> list[Chunk]:
    """The first of the most complete runs, and those at an output's extremes, where a change shows most."""
    numbers = runs.numbers()
    if not numbers.any():
        return []
    good = numbers == numbers.max()  # an output may be NaN in every run, so none may be whole
    values = np.nan_to_num(next(iter(runs.outputs.values())).reshape(len(runs), -1)[good, -1])
    return [runs.only([row]) for row in dict.fromkeys(runs.rows[good][[0, values.argmin(), values.argmax()]])]


def may_go_on(runner: Runner, checkpoint: Checkpoint, witnesses: list[Chunk]) -> bool:
    """Whether the runs may stand for this model's. If not, unfinished work is refused, lest it be lost."""
    if checkpoint.finished is not None:
        return _may_reuse(runner, checkpoint, witnesses)
    if witnesses:
        _check_unchanged(runner, checkpoint, witnesses[0])
    return True


def _check_unchanged(runner: Runner, checkpoint: Checkpoint, stored: Chunk) -> None:
    row, before = stored.rows.item(), generators()
    now, again = _run_again(runner, stored)
    has_drawn = not before.keys() <= generators().keys()
    if again is None and has_drawn and not agree(runner.again(stored).outputs, now.outputs):
        message = (
            "The model is random, and its generator has started again from its seed, so the runs still to "
            "come will repeat the noise of the finished ones. Stop, leave its seed out, and resume."
        )
        warnings.warn(message, TrustWarning, stacklevel=5)
    if again is not None and now.errors and again.errors:
        raise InputError(
            f"Cannot resume the run in {checkpoint.folder} yet: the model now fails on sample {row}, which "
            f"it had finished, with {again.errors[row]!r}. Mend that and repeat the call. No run is lost."
        )
    if again is not None and agree(now.outputs, again.outputs):  # a random model never agrees with itself
        raise checkpoint.refusal(f"the model now gives another answer for sample {row}")
    if checkpoint.layout is None and runner.layout is not None:  # its file was damaged
        checkpoint.save_layout(runner.layout)


def _may_reuse(runner: Runner, checkpoint: Checkpoint, witnesses: list[Chunk]) -> bool:
    random = False
    for stored in witnesses:
        now, again = _run_again(runner, stored)
        if again is None:
            continue
        if agree(now.outputs, again.outputs) or any(
            shapes_of(each.outputs) != shapes_of(stored.outputs) for each in (now, again)
        ):
            return False
        if not _is_far(stored, now, again):
            message = (
                f"The runs in {checkpoint.path} are used again, but the model is random, so a change to it "
                "could go unseen. Delete the file to run anew, or put a version of the model in `attrs`."
            )
            warnings.warn(message, TrustWarning, stacklevel=5)
            return True
        random = True
    return not random and _same_labels(runner.layout, checkpoint.layout)


def _run_again(runner: Runner, stored: Chunk) -> tuple[Chunk, Chunk | None]:
    """The model's answer now and, only if it differs from the stored one, a second answer."""
    runner.shapes = runner.shapes or shapes_of(stored.outputs)
    now = runner.again(stored)
    return now, None if agree(now.outputs, stored.outputs) else runner.again(stored)


def _is_far(stored: Chunk, now: Chunk, again: Chunk) -> bool:
    """Whether some output has moved by much more than the model's two answers differ."""
    for name, values in now.outputs.items():
        moved, scatter = (
            np.nan_to_num(np.abs(values - each.outputs[name])).max() for each in (stored, again)
        )
        if moved > _FAR * scatter + 1e-9 * np.nan_to_num(np.abs(values)).max():
            return True
    return False


def _same_labels(layout: xr.Dataset | None, stored: Any) -> bool:
    coords = {} if layout is None else layout.coords.variables
    return all(name in stored.variables and stored.variables[name].equals(coords[name]) for name in coords)
