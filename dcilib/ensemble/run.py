"""`simulate`: draw, run, keep each chunk, join."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from dcilib import __version__
from dcilib.core import Array
from dcilib.ensemble import probe, stored
from dcilib.ensemble.checkpoint import Checkpoint
from dcilib.ensemble.chunk import Chunk
from dcilib.ensemble.draws import Draws
from dcilib.ensemble.model import ONE_AT_A_TIME, Model
from dcilib.ensemble.place import notify, workplace
from dcilib.ensemble.runner import Runner
from dcilib.errors import InputError, TrustWarning
from dcilib.files import read

GIVE_UP_AFTER = 1000  # failures with no success: the model is broken, not unlucky


def simulate(
    model: Model,
    initial: Any,
    size: int | None = None,
    *,
    seed: int = 0,
    path: str | os.PathLike[str] | None = None,
    vectorized: bool = True,
    processes: int | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
    chunk: int | None = None,
    retry: bool | None = None,
    label: tuple[str, str] = ("parameters", "parameter"),
    attrs: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Draw parameters, run a model on them in chunks, and gather a sample set.

    The model is never called twice at once, unless you give `processes`, `scheduler` or `threads`.

    Parameters
    ----------
    model
        Maps an (n, p) array to a mapping of names to arrays with n rows, or to a Dataset over ``sample``.
        If `initial` is a dict, the model gets a dict of (n,) arrays in place of the one array.
    initial
        A list or a dict of 1-D SciPy distributions, one for each parameter, or a frozen multivariate normal.
        Or the very parameters to run: an (n, p) array, or a dict of columns.
    size, seed
        How many samples to draw, and from which seed. How the work is split does not alter them.
    path
        A netCDF file to write, with only a few chunks in memory at a time. Finished chunks wait in
        ``path.partial/``, and the same call resumes from there after a kill. It refuses if the draws, the
        ``attrs`` or the model's answer on one finished sample have changed. A finished file is returned as it
        is if those are the same, on three samples, and replaced if they are not; a larger `size` adds to it.
        A second job on the same path is refused.
    vectorized
        False for a model that takes one sample, as a (p,) array or a dict of numbers, and returns a mapping
        of names to numbers or arrays.
    processes
        Run the model in so many other processes of this machine. A run that crashes one fails alone. Each
        has its own copy of the model, in which the generators of NumPy and of `random` get new seeds.
    scheduler
        The address of a Dask scheduler. Its workers need whatever the model imports.
    threads
        Run the model in so many threads of this process. It must be thread-safe.
    chunk
        Samples that are run and saved together. By default a hundredth of them, at most 1,000, few enough
        to keep every worker busy, and for a model that is not vectorized at most a second's work.
    retry
        Whether a repeated call with a `path` runs the failed samples again. By default it tries three of
        them, and all if one of those now succeeds, as it would after an outage.
    label
        The names of the variable that holds unnamed parameters, and of its second dimension.
    attrs
        Settings of the model, to record in the file.
    progress
        Show a progress bar. By default it shows on a terminal.

    Returns
    -------
    xarray.Dataset
        The parameters, the outputs and ``failed(sample)``. With ``path``, the file stays open and they are
        read only when used.

    Warns
    -----
    TrustWarning
        If the model raised, or returned NaN, infinity or masked values, on some samples. These stay in the
        set, marked ``failed``, and the attributes ``failed_samples`` and ``failure_reasons`` count them.
        If a run gave no number at all, ``sample_problems`` says so, and `invert` calls no result sound.

    Examples
    --------
    >>> from scipy import stats
    >>> samples = simulate(lambda x: {"total": x.sum(axis=1)}, [stats.uniform(0, 1)] * 3, 500)
    >>> samples.parameters.shape, samples.total.shape, int(samples.failed.sum())
    ((500, 3), (500,), 0)
    >>> initial = {"length": stats.uniform(1, 2), "width": stats.lognorm(0.2)}
    >>> list(simulate(lambda p: {"area": p["length"] * p["width"]}, initial, 10, vectorized=False))
    ['area', 'length', 'width', 'failed']
    """
    if np.shape(label) != (2,) or len({*label, "sample", "failed"}) != 4:
        raise InputError(f"label is {label!r}. Give two new names, as in ('coefficient', 'mode').")
    draws = Draws(initial, size, seed)
    if "failed" in (draws.names or ()):
        raise InputError("initial names a parameter 'failed', which is taken. Rename it.")
    runner = Runner(model, draws.names, draws.size, vectorized, threads, processes, scheduler, chunk, retry)
    seeded = {"seed": str(seed) if seed >= 2**63 else seed} if draws.given is None else {}
    naming, attrs = stored.Naming(draws.names, label), seeded | checked_attrs(attrs)
    with workplace(path) as place, runner, Checkpoint(place) as checkpoint:
        _Ensemble(runner, draws, naming, attrs, checkpoint).complete(progress)
        samples = stored.open_lazily(place) if path else read(place)

    if samples.attrs["failed_samples"]:
        first = next(iter(json.loads(samples.attrs["failure_reasons"])))
        warnings.warn(
            f"The model failed on {samples.attrs['failed_samples']:,} of {draws.size:,} samples, first with "
            f"{first!r}. They are marked in `failed`. Leaving them out changes the initial distribution.",
            TrustWarning,
            stacklevel=2,
        )
    return samples


def checked_attrs(attrs: Mapping[str, Any] | None) -> dict[str, Any]:
    if attrs is not None and not isinstance(attrs, Mapping):
        raise InputError(f"attrs is a {type(attrs).__name__}. Give a dict, as in {{'mesh': 4}}.")
    return dict(attrs or {})


@dataclass
class _Ensemble:
    """One call of `simulate`."""

    runner: Runner
    draws: Draws
    naming: stored.Naming
    attrs: dict[str, Any]
    checkpoint: Checkpoint

    def complete(self, progress: bool | None) -> None:
        """Make the file hold every run, doing only those that neither it nor a checkpoint has."""
        runner, draws, checkpoint = self.runner, self.draws, self.checkpoint
        settings = {**self.attrs, "size": draws.size, "the draws' checksum": draws.fingerprint()}
        checkpoint.claim(settings | ({"names": draws.names} if draws.names else {"label": self.naming.label}))
        if checkpoint.exists:
            self._resume()
        elif (finished := stored.open_if_readable(checkpoint.path)) is not None:
            with finished:
                if self._has_all(finished):
                    notify(f"{checkpoint.path} already holds these runs. Delete it to run them anew.")
                    return
        checkpoint.begin()
        missing = checkpoint.missing(draws.size)
        hidden, done = None if progress is None else not progress, draws.size - len(missing)
        with tqdm(total=draws.size, initial=done, unit=" samples", disable=hidden) as bar:
            succeeded = any(len(chunk.failures()) < len(chunk) for chunk in checkpoint.chunks())
            for chunk in runner.run(missing, draws.rows):
                done += len(chunk)
                succeeded = succeeded or self._first_success(chunk, done)
                checkpoint.save(chunk)
                bar.update(len(chunk))
        source = {"source": f"dcilib {__version__} simulate"}
        stored.join(checkpoint, self.naming, draws.size, source | self.attrs)
        checkpoint.discard()

    def _resume(self) -> None:
        failed: set[int] = set()
        for chunk in self.checkpoint.chunks():
            if chunk.rows[-1] >= self.draws.size or not self._was_drawn(chunk.rows, chunk.parameters):
                raise self.checkpoint.refusal("its runs have other parameters than this call draws")
            failed = failed.difference(chunk.rows.tolist()).union(chunk.failures())
        from_the_start = chain(self.checkpoint.chunks(0, 1), self.checkpoint.chunks())
        probe.check_same_model(self.runner, self.checkpoint, from_the_start)
        self.checkpoint.begin()
        for chunk in self.runner.retried(np.array(sorted(failed), int), self.draws.rows, Chunk.failures):
            self.checkpoint.save(chunk)

    def _has_all(self, samples: xr.Dataset) -> bool:
        """Whether a finished file has every run. If it has only some, they start the checkpoint."""
        if not self._has_same_settings(samples):
            return False
        failed, size = samples["failed"].values, samples.sizes["sample"]
        good, path = np.flatnonzero(~failed), self.checkpoint.path
        if not probe.made_by(self.runner, samples, self.naming, ["failed"], good, path):
            return False
        kept = (self.naming.to_chunk(samples, rows, ["failed"]) for rows in stored.blocks(size, samples))
        for chunk in self.runner.retried(np.flatnonzero(failed), self.draws.rows, Chunk.failures):
            self.checkpoint.begin(kept)
            self.checkpoint.save(chunk)
        if size < self.draws.size:
            self.checkpoint.begin(kept)
        return not self.checkpoint.exists

    def _has_same_settings(self, samples: xr.Dataset) -> bool:
        size, wanted = samples.sizes.get("sample", 0), {*self.naming.variables, "failed"}
        return (
            0 < size <= self.draws.size
            and wanted < set(samples)
            and "failed_samples" in samples.attrs
            and "r_value" not in samples
            and bool(self.draws.names or self.naming.label[1] in samples.dims)
            and all(_same_attribute(samples.attrs.get(name), value) for name, value in self.attrs.items())
            and all(
                self._was_drawn(rows, self.naming.to_rows(samples.isel(sample=rows)))
                for rows in stored.blocks(size, samples)
            )
        )

    def _was_drawn(self, rows: Array, parameters: Array) -> bool:
        drawn = self.draws.rows(rows)
        rounding = 1e-10 * np.abs(drawn).max(axis=0)
        return parameters.shape == drawn.shape and np.allclose(parameters, drawn, rtol=0, atol=rounding)

    def _first_success(self, chunk: Chunk, done: int) -> bool:
        """Whether a chunk has one. A model that cannot serve is refused, and leaves no checkpoint."""
        if chunk.layout is not None:
            self.naming.check_free(chunk.layout, ["failed"])
        reasons = list(chunk.failures().values())
        if len(reasons) == len(chunk) and done >= min(self.draws.size, GIVE_UP_AFTER):
            self.checkpoint.discard()
            problem = f"The model failed on all {done:,} samples tried. One reason: {reasons[0]}."
            raise InputError(f"{problem} {ONE_AT_A_TIME}" if self.runner.vectorized else problem)
        return len(reasons) < len(chunk)


def _same_attribute(kept: Any, given: Any) -> bool:
    """netCDF turns a list of one into its item, a truth value into a number, and much else into text."""
    return str(kept) == str(given) or np.array_equal(np.ravel(kept), np.ravel(np.array(given, object)))
