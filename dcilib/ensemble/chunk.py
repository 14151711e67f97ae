"""Finished runs of a model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from dcilib.core import Array
from dcilib.ensemble.model import Outputs, check_same_shapes, shapes_of


@dataclass
class Chunk:
    """Runs, known by their `rows` in the whole set. There are no outputs until one has given an answer."""

    rows: Array  # rising
    parameters: Array
    outputs: Outputs = field(default_factory=dict)
    errors: dict[int, str] = field(default_factory=dict)  # why the model gave no answer for a row
    waste: int = 0  # rows of calls that raised, which the model was then given a second time
    layout: xr.Dataset | None = None  # of a fresh answer; a checkpoint keeps just one for all its chunks

    @classmethod
    def joined(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        """All the runs. Of two for one row, the later counts."""
        rows = np.sort(np.concatenate([chunk.rows for chunk in chunks]))
        rows = rows[np.diff(rows, prepend=-1) > 0]  # many times faster than np.unique
        whole = cls(rows, np.empty((len(rows), chunks[0].parameters.shape[1])))
        for chunk in chunks:
            whole._take_in(chunk)
        return whole

    def _take_in(self, other: "Chunk") -> None:
        at, shapes = self.rows.searchsorted(other.rows), shapes_of(other.outputs)
        self.parameters[at], self.waste = other.parameters, self.waste + other.waste
        for row in other.rows.tolist() if self.errors else ():
            self.errors.pop(row, None)
        self.errors |= other.errors
        self.layout = other.layout if self.layout is None else self.layout
        if shapes:
            self.outputs = self.outputs or {key: np.full((len(self), *shapes[key]), np.nan) for key in shapes}
            check_same_shapes(shapes_of(self.outputs), shapes)
        for name, values in self.outputs.items():
            values[at] = other.outputs.get(name, np.nan)

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, rows: Array | Sequence[int]) -> "Chunk":
        """The runs that are among these rows."""
        kept = np.isin(self.rows, rows)
        outputs = {name: values[kept] for name, values in self.outputs.items()}
        errors = {row: self.errors[row] for row in self.errors.keys() & self.rows[kept].tolist()}
        return Chunk(self.rows[kept], self.parameters[kept], outputs, errors, layout=self.layout)

    def numbers(self) -> Array:
        """How many finite values each run gave."""
        counts = (np.isfinite(each).sum(axis=tuple(range(1, each.ndim))) for each in self.outputs.values())
        return sum(counts, np.zeros(len(self), int))

    def failures(self) -> dict[int, str]:
        """Why each failed row failed: by an error, or by an output that is not finite."""
        failures = dict(self.errors)
        for name, values in self.outputs.items():
            for row in self.rows[~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))].tolist():
                failures.setdefault(row, f"{name} is NaN or infinite")
        return dict(sorted(failures.items()))
