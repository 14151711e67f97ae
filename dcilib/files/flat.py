"""A sample set as plain columns."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dcilib.problem.parts import parts


def columns(samples: xr.Dataset, names: Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """The variables over `sample`, where ``pressure(sample, sensor)`` gives ``pressure_1``, and so on.

    The weights of every step of an inversion are left out.
    """
    flat: dict[str, np.ndarray] = {}
    for name in names or [*samples.coords, *samples.data_vars]:
        variable = samples.variables[name]
        if "sample" not in variable.dims or (name == "r_history" and variable.ndim > 1):
            continue
        values = variable.values
        for label, place in parts(samples, name):
            if place and label in samples.variables:
                continue  # a copy, made so that a constraint could name it
            while label in flat:
                label += "_"
            flat[label] = values[tuple(place.get(each, slice(None)) for each in variable.dims)]
    return flat


def counts_rows(values: np.ndarray) -> bool:
    """Whether numbers are whole and rise from row to row, as a run's number does."""
    return len(values) > 2 and bool((values[1:] > values[:-1]).all() and (values == values.round()).all())


def are_row_numbers(values: np.ndarray) -> bool:
    """Whether labels only count the rows, from 0 or from 1."""
    if values.dtype.kind not in "iu" or not len(values):
        return not len(values)
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())
