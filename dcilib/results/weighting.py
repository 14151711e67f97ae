"""More weights from the fit of a result: replicates of its own, and weights for new runs."""

from typing import Any

import numpy as np
import xarray as xr

from dcilib.errors import InputError
from dcilib.problem.options import whole_number
from dcilib.problem.samples import SampleSet, as_dataset, weights_of
from dcilib.results.fitted import stored_fit, stored_record
from dcilib.results.record import without_record
from dcilib.results.regression import regression_of


def replicates(result: SampleSet, count: int = 200, *, seed: Any = None) -> xr.DataArray:
    """Weights that vary as the result would, were both the runs and the targets drawn again.

    The standard deviation of any statistic over the replicates is its standard error. They allow for clusters
    of runs and for shared subjects. Each costs a few matrix products, and no inversion.

    Parameters
    ----------
    result
        What `invert` or `adapt` returned, or that read back from netCDF. To study a part of it, select the
        same samples from the replicates.
    count
        With 200, a standard error is itself good to about 5%.
    seed
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    xarray.DataArray
        Weights over ``(replicate, sample)``. Each replicate has the mean 1.

    Examples
    --------
    >>> import dcilib
    >>> q = np.random.default_rng(0).normal(size=5000)
    >>> result = dcilib.invert({"q": q}, {"q": dcilib.Moments(0.5, std=0.8, n=64)})
    >>> medians = result.q.weighted(replicates(result, 200, seed=0)).quantile(0.5, dim="sample")
    >>> round(float(medians.std("replicate")), 1)
    0.1
    """
    dataset, count = as_dataset(result), whole_number("count", count, 2)
    weights = weights_of(dataset)
    regression = regression_of(dataset, weights)
    if not regression.fit.parts and ("r_value" in dataset.variables or "constraint_fit" in dataset.variables):
        raise InputError(
            "These weights come without the fit that made them: samples were selected or changed since the "
            "inversion, or a table lost its record. Pass the whole result, as dcilib.invert returned it or "
            "netCDF stored it, and select from the replicates instead."
        )
    found = np.zeros((count, len(weights)))
    found[:, weights > 0] = regression.replicates(count, np.random.default_rng(seed)).T * len(weights)
    labels = dataset["sample"].coords if "sample" in dataset.coords else None
    return xr.DataArray(found, labels, ("replicate", "sample"), "r_value").assign_coords(
        replicate=range(count)
    )


def reweight(result: xr.Dataset, samples: SampleSet) -> xr.Dataset:
    """New samples of the same initial distribution, weighted by the ratio that a result has fitted.

    Parameters
    ----------
    result
        A result of the dual method, as returned or as read back from netCDF.
    samples
        A sample set with the constrained QoI, and the variables of any subgroups. It may have initial
        weights.

    Returns
    -------
    xarray.Dataset
        The samples, with ``r_value``: the updated density over the initial one, times any initial weight. It
        is not rescaled, so on many samples its mean is near 1. These samples carry no fit, so
        their standard errors leave out the uncertainty of the targets.

    Examples
    --------
    >>> import dcilib
    >>> q = np.random.default_rng(0).normal(size=200_000)
    >>> result = dcilib.invert({"q": q}, {"q": dcilib.Moments(0.5)})
    >>> reweight(result, {"q": [0.25, 2.25]}).r_value.values.round(1)  # exp(q / 2 - 1 / 8)
    array([1. , 2.7])
    """
    record = stored_record(result) if isinstance(result, xr.Dataset) else {}
    fit = stored_fit(result, record) if "format" in record else None
    if fit is None or fit.theta is None:
        raise InputError(
            "This result has no fitted ratio: Algorithm 1 finds weights only at its own samples, tables "
            "keep no fit, and releases before 0.3 stored none. Call dcilib.invert again with method='dual'."
        )
    dataset = as_dataset(samples)
    # A result's own r-values are not initial weights.
    weighted = (
        "initial_weight"
        if "constraint_fit" in dataset.variables or "initial_weight" in dataset.variables
        else "r_value"
    )
    initial, kept = weights_of(dataset, weighted), weighted in dataset.variables
    rows = initial > 0
    r = np.zeros(len(initial))
    r[rows] = initial[rows] * fit.ratios(
        [part.scope.place(dataset, rows) for part in fit.parts], int(rows.sum())
    )
    variables = {"r_value": ("sample", r)} | ({"initial_weight": ("sample", initial)} if kept else {})
    return without_record(dataset).assign(variables)
