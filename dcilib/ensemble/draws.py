"""The parameters of an ensemble, any rows of which can be had without the others."""

import hashlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcilib.ensemble.initial import Initial, names_of
from dcilib.errors import InputError
from dcilib.problem.options import whole_number

BLOCK = 1024  # rows from one generator. Changing it changes what every seed draws


class Draws:
    """Row i depends on the seed and on i alone, so neither on the chunks nor on the ensemble's size."""

    def __init__(self, initial: Any, size: int | None, seed: int) -> None:
        self.seed = whole_number("seed", seed, 0)
        self.names = names_of(initial)
        self.given = _given_rows(_side_by_side(initial) if self.names else initial)
        if self.given is None:
            self._initial = Initial(initial)
            self._block = lru_cache(maxsize=1)(self._draw_block)
            self.size = whole_number("size", size, 1)
        elif size in (None, len(self.given)):
            self.size = len(self.given)
        else:
            raise InputError(f"size is {size!r}, but initial has {len(self.given)} rows. Leave size out.")

    def rows(self, rows: NDArray[np.int64]) -> NDArray[np.float64]:
        """The parameters of rising rows."""
        if self.given is not None:
            return self.given[rows].astype(float)
        parts = np.split(rows, np.flatnonzero(np.diff(rows // BLOCK)) + 1)
        return np.vstack([self._block(int(part[0]) // BLOCK)[part % BLOCK] for part in parts])

    def gave(self, rows: NDArray[np.int64], parameters: NDArray[np.float64]) -> bool:
        """Whether these are the parameters of those rows, but for another processor's rounding."""
        if rows[-1] >= self.size or parameters.shape != (drawn := self.rows(rows)).shape:
            return False
        return np.allclose(parameters, drawn, rtol=0, atol=1e-10 * np.abs(drawn).max(axis=0))

    def fingerprint(self) -> str:
        """Tells one distribution or table from another, but not one processor's rounding from another's."""
        rows = self.rows(np.arange(16)).astype(np.float32) if self.given is None else self.given
        return hashlib.sha256(np.ascontiguousarray(rows).data).hexdigest()[:16]

    def _draw_block(self, block: int) -> NDArray[np.float64]:
        generator = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(block,)))
        return self._initial.from_normal(generator.standard_normal((BLOCK, self._initial.dimension)))


def _side_by_side(initial: Any) -> Any:
    """A dict of columns as one array. A dict of distributions stays as it is."""
    columns = [initial[name] for name in initial]
    if not all(
        isinstance(column, list | tuple | range) or hasattr(column, "__array__") for column in columns
    ):
        return initial
    shapes = {name: np.shape(initial[name]) for name in initial}
    if len(set(shapes.values())) > 1 or np.ndim(columns[0]) != 1:
        raise InputError(f"initial has the shapes {shapes}. Give each parameter one value for each sample.")
    return np.column_stack(columns)


def _given_rows(initial: Any) -> NDArray[Any] | None:
    if isinstance(initial, Mapping) or not hasattr(initial, "__array__"):
        return None
    rows = np.asarray(initial)
    if rows.ndim != 2 or not rows.size or rows.dtype.kind not in "fiu":
        raise InputError(
            f"initial is an array of shape {rows.shape} and type {rows.dtype}. "
            "Give numbers, with a row for each sample and a column for each parameter."
        )
    if not np.isfinite(rows).all():
        raise InputError("initial has NaN or infinity. Remove or replace those rows.")
    return rows
