"""Weighted means and their standard errors."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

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
from dcilib.results.record import record_names
from dcilib.results.regression import regression_of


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
    are_events: list[bool] = []
    labels, blocks = [], [np.empty((len(weights), 0))]
    for name in numeric_names(dataset) if names is None else as_names(names):
        values = variable(dataset, name).transpose("sample", ...)
        if values.dtype.kind not in "fiub":
            raise InputError(f"{name!r} does not hold numbers, so it has no mean. Leave it out.")
        indices = product(*(label_texts(labels_along(dataset, dimension)) for dimension in values.dims[1:]))
        labels += [f"{name}[{', '.join(map(str, index))}]" if index else name for index in indices]
        are_events += [values.dtype.kind == "b"] * (len(labels) - len(are_events))
        blocks.append(values.values[rows].reshape(len(weights), -1))
    deviations = np.hstack(blocks)
    deviations[:, ~np.isfinite(deviations).all(axis=0)] = np.nan
    # A power of two loses no digits, and keeps the squares of huge or tiny values finite.
    units = np.ldexp(1.0, np.frexp(np.nan_to_num(np.abs(deviations).max(axis=0)))[1] - 1)
    deviations /= units
    mean = weights @ deviations
    deviations -= mean
    errors, explained = np.full((2, len(labels)), np.nan)
    if len(weights) > 1 and labels:
        errors, explained = regression_of(dataset, every).errors(deviations)
    spreads = np.sqrt(weights @ deviations**2)
    # By the rule of three, an event that no run shows may still have a chance of 3 in as many.
    errors[np.array(are_events, bool) & (spreads < 1e-12)] = 3 / 1.96 * (weights @ weights)
    columns = {"mean": mean * units, "standard_error": errors * units, "std": spreads * units}
    return pd.DataFrame(columns | {"from_data": np.where(spreads > 1e-12, explained, np.nan)}, labels)


def numeric_names(dataset: xr.Dataset) -> list[str]:
    """The variables that describe each sample by numbers."""
    own = {*record_names(dataset), *dataset.coords, "r_value"}
    return [
        str(name)
        for name, values in dataset.variables.items()  # a DataArray for each would take quadratic time
        if "sample" in values.dims and values.dtype.kind in "fiub" and name not in own
    ]
