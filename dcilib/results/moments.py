"""Weighted means and their standard errors."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from dcilib.core import Array
from dcilib.core.weights import effective_size
from dcilib.errors import InputError
from dcilib.problem.labels import label_texts
from dcilib.problem.parts import labels_along
from dcilib.problem.samples import (
    Names,
    SampleSet,
    as_dataset,
    as_names,
    variable,
    weights_of,
)
from dcilib.results.events import errors_of_chances, initial_chances
from dcilib.results.record import record_names
from dcilib.results.regression import regression_of

_CHANCE_NARROWING = 3  # over the root of the runs that are left: two standard errors of a normal's variance


def means(samples: SampleSet, names: Names | None = None) -> pd.DataFrame:
    """Weighted means, with their standard errors and the weighted standard deviations.

    For a result, the errors allow for what the constraints pin down, for how well each target is known, and
    for the bias of any misfit that is left. The mean is within 1.96 of them of the truth 95% of the time.
    For a part of a result, they are the wider ones of samples that no constraint holds.

    Runs count as independent unless `invert` was given `clusters`, and so do observations unless they share
    a table's rows or have `ids`. For the error of any other statistic, use `replicates`.

    Parameters
    ----------
    samples
        A result, or any sample set.
    names
        The variables; by default all numeric ones. One with more dimensions gets a row for each element.

    Examples
    --------
    >>> means({"x": [1.0, 2.0, 6.0], "r_value": [1, 1, 2]}).loc["x", "mean"].item()
    3.75
    """
    return described(as_dataset(samples), names).drop(columns="from_data")


def described(dataset: xr.Dataset, names: Names | None) -> pd.DataFrame:
    """The table of `means`, and the share of each variance that the fitted features account for."""
    every = weights_of(dataset)
    rows = every > 0
    weights = every[rows] / every.sum()
    initial = weights_of(dataset, "initial_weight") if "constraint_fit" in dataset.variables else every
    chances, narrowed = list[float](), list[float]()
    labels, blocks = [], [np.empty((len(weights), 0))]
    for name in numeric_names(dataset) if names is None else as_names(names):
        values = variable(dataset, name).transpose("sample", ...)
        if values.dtype.kind not in "fiub":
            raise InputError(f"{name!r} does not hold numbers, so it has no mean. Leave it out.")
        indices = product(*(label_texts(labels_along(dataset, dimension)) for dimension in values.dims[1:]))
        labels += [f"{name}[{', '.join(map(str, index))}]" if index else name for index in indices]
        table = values.values.reshape(len(every), -1)
        chances += initial_chances(table, initial).tolist()
        blocks.append(table[rows])
        narrowed += _narrowing(table, initial, rows).tolist()
    deviations = np.hstack(blocks, dtype=float)
    deviations[:, ~np.isfinite(deviations).all(axis=0)] = np.nan
    # A power of two loses no digits, and keeps the squares of huge or tiny values finite.
    units = np.ldexp(1.0, np.frexp(np.nan_to_num(np.abs(deviations).max(axis=0)))[1] - 1)
    deviations /= units
    mean = weights @ deviations
    deviations -= mean
    (errors, explained), subjects = np.full((2, len(labels)), np.nan), np.inf
    if len(weights) > 1 and labels:
        regression = regression_of(dataset, every)
        errors, explained = regression.errors(deviations), regression.explained(deviations)
        subjects = regression.least_size
    spreads = np.sqrt(weights @ deviations**2)
    errors *= units
    events = np.isfinite(before := np.array(chances))
    errors[events] = errors_of_chances(
        errors[events], (spreads * units)[events], before[events], effective_size(weights), subjects
    )
    from_data = np.maximum(explained, narrowed)
    columns = {"mean": mean * units, "standard_error": errors, "std": spreads * units}
    return pd.DataFrame(columns | {"from_data": np.where(spreads > 1e-12, from_data, np.nan)}, labels)


def _narrowing(table: Array, initial: Array, kept: Array) -> Array:
    """The share of each variance that went, beyond chance, with the runs that a range or a density rules out.

    No feature shows it, since none varies among the runs that are left.
    """
    if not initial[~kept].any() or not initial[kept].any():
        return np.zeros(table.shape[1])
    with np.errstate(all="ignore"):
        before, after = (_variance(table[rows], initial[rows]) for rows in (initial > 0, kept))
        allowance = 1 + _CHANCE_NARROWING / effective_size(initial[kept]) ** 0.5
        return np.nan_to_num(1 - allowance * after / before)


def _variance(table: Array, weights: Array) -> Array:
    return np.average((table - np.average(table, 0, weights)) ** 2, 0, weights)


def numeric_names(dataset: xr.Dataset) -> list[str]:
    """The variables that describe each sample by numbers."""
    own = {*record_names(dataset), *dataset.coords, "r_value"}
    return [
        str(name)
        for name, values in dataset.variables.items()  # a DataArray for each would take quadratic time
        if "sample" in values.dims and values.dtype.kind in "fiub" and name not in own
    ]
