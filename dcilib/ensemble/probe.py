"""Whether stored runs came from this model. Functions cannot be compared, but their answers can."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from dcilib.core import Array
from dcilib.ensemble.checkpoint import Checkpoint
from dcilib.ensemble.chunk import Chunk
from dcilib.ensemble.model import agree, shapes_of
from dcilib.ensemble.runner import Runner
from dcilib.ensemble.shipped import generators
from dcilib.ensemble.stored import Naming
from dcilib.errors import InputError, TrustWarning

_FAR = 10  # times a random model's own scatter. Chance goes so far on one sample in 16, on three in 4,000


def check_same_model(runner: Runner, checkpoint: Checkpoint, chunks: Iterable[Chunk]) -> None:
    """Refuse to resume if the model's answer for a finished sample has changed."""
    chunk = next((chunk for chunk in chunks if chunk.numbers().any()), None)
    if chunk is None:
        return
    row = chunk.rows[chunk.numbers().argmax()]  # an output may be NaN in every run, so none may be whole
    stored, before = chunk.only([row]), generators()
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


def made_by(
    runner: Runner, samples: xr.Dataset, naming: Naming, own: Sequence[str], good: Array, path: Path
) -> bool:
    """Whether a finished file's runs may stand for this model's, judged on three of the `good` rows.

    They are the first, and those at an output's extremes, where a change to a model most often shows.
    """
    output = samples.variables[next(iter(naming.to_chunk(samples, good[:1], own).outputs))]
    values = np.nan_to_num(output[(slice(None), *[-1] * (output.ndim - 1))].values[good])
    random = False
    for row in dict.fromkeys(good[[0, values.argmin(), values.argmax()]].tolist()):
        stored = naming.to_chunk(samples, np.array([row]), own)
        now, again = _run_again(runner, stored)
        if again is None:
            continue
        if agree(now.outputs, again.outputs) or any(
            shapes_of(each.outputs) != shapes_of(stored.outputs) for each in (now, again)
        ):
            return False
        if not _is_far(stored, now, again):
            message = (
                f"The runs in {path} are used again, but the model is random, so a change to it could go "
                "unseen. Delete the file to run anew, or put a version of the model in `attrs`."
            )
            warnings.warn(message, TrustWarning, stacklevel=5)
            return True
        random = True
    return not random and _same_labels(runner.layout, samples)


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


def _same_labels(layout: xr.Dataset | None, samples: xr.Dataset) -> bool:
    coords = {} if layout is None else layout.coords.variables
    return all(
        name in samples.variables and samples.variables[name].equals(labels)
        for name, labels in coords.items()
    )
