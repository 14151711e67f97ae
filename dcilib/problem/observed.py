"""Observed values, in any container, as a table: a column for each name, with weights and ids."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dcilib.core import Array
from dcilib.errors import InputError, TrustWarning
from dcilib.problem.containers import (
    as_array,
    as_carried,
    column_names,
    over_samples,
    sample_dimensions,
    to_dataset,
)
from dcilib.problem.labels import label_texts, listed
from dcilib.problem.samples import as_dataset, columns_of, finite, has_variable


class Table(NamedTuple):
    """The rows that have weight, out of `length`. Their `ids` index the `labels`, which come from a
    `source`."""

    columns: list[Array]
    masses: Array
    ids: Array
    labels: pd.Index
    source: str
    length: int
    is_weighted: bool


def table_of(names: tuple[str, ...], given: Any, weights: Any, ids: Any) -> Table:
    label, is_ready = ", ".join(names), isinstance(given, xr.Dataset) and "sample" in given.dims
    given = given if is_ready else by_name(names, given)
    columns = _columns(names, given)
    length = len(columns[0])
    if weights is None and isinstance(given, Mapping | pd.DataFrame) and "r_value" in given:
        weights = "r_value"
    masses = np.ones(length)
    if weights is not None:
        masses = finite(
            _beside(given, weights, length, label, "weight"), f"A weight of the observations of {label!r}"
        )
        if masses.min() < 0 or not masses.any():
            raise InputError(
                f"The weights of the observations of {label!r} are negative or all zero. Correct them."
            )
        masses = masses / masses.max()
    if ids is None:
        codes, (labels, source) = np.arange(length), _row_labels(names, given, length)
    else:
        (codes, labels), source = pd.Index(_beside(given, ids, length, label, "id")).factorize(), "ids"
        if missing := np.count_nonzero(codes < 0):
            raise InputError(
                f"{missing:,} ids of the observations of {label!r} are missing. Give each row one."
            )
    rows = slice(None) if masses.all() else masses > 0
    kept = [values[rows] for values in columns]
    return Table(kept, masses[rows] / masses.sum(), codes[rows], labels, source, length, weights is not None)


def _beside(given: Any, values: Any, length: int, label: str, what: str) -> Array:
    """A value for each observation: an array, or the name of one of their columns."""
    if isinstance(values, str):
        if isinstance(given, xr.DataArray) and values in given.coords:
            values = given[values]
        elif isinstance(given, Mapping | pd.DataFrame):
            (values,) = _columns((values,), given)
        else:
            raise InputError(
                f"The observations of {label!r} have no column {values!r}. Give an array of {what}s."
            )
    elif isinstance(values, pd.Series) and isinstance(given, pd.Series | pd.DataFrame):
        values = values if values.index.equals(given.index) else values.reindex(given.index)
    array = (as_array if what == "weight" else as_carried)(values, f"The {what}s of {label!r}")
    if array.shape != (length,):
        raise InputError(
            f"There are {length:,} observations of {label!r}, but their {what}s have the shape "
            f"{array.shape}. Give one {what} for each."
        )
    return array


def _row_labels(names: tuple[str, ...], given: Any, length: int) -> tuple[pd.Index, str]:
    if not isinstance(given, Mapping | pd.DataFrame | pd.Series | xr.DataArray):
        return pd.RangeIndex(length), "array"
    if isinstance(given, pd.DataFrame | pd.Series):
        index = given.index
    else:
        index = next(
            (
                each
                for key, each in getattr(given, "indexes", {}).items()
                if len(each) == length and key not in names
            ),
            None,
        )
    return index if index is not None and index.nlevels == 1 and index.is_unique else pd.RangeIndex(
        length
    ), "table"


def by_name(names: tuple[str, ...], target: Any) -> Any:
    """A target whose columns have names as a sample set, so that they are not taken by position."""
    if isinstance(target, xr.DataArray):
        return _array_by_name(names, target)
    if isinstance(target, xr.Dataset) or hasattr(type(target), "to_dataset"):
        return _over_observations(names, to_dataset(target))
    if isinstance(target, Mapping | pd.DataFrame) or (found := column_names(target)) is None:
        return target
    dataset = to_dataset(target)
    if len(found) == len(names) and not all(has_variable(dataset, name) for name in names):
        order = _guess_order(names, list(map(str, found)))
        return xr.Dataset(
            {name: dataset.variables[str(found[at])] for name, at in zip(names, order, strict=True)}
        )
    return dataset


def _guess_order(names: tuple[str, ...], found: list[str]) -> list[int]:
    """The column for each name: its own if there is one, and otherwise the next that is left."""
    warnings.warn(
        f"The observations of {', '.join(names)!r} are labelled {listed(found)}, so they were taken by "
        "position. Give them the names of the QoI, or pass a plain array.",
        TrustWarning,
        stacklevel=2,
    )
    own = {name: found.index(name) for name in names if name in found}
    left = (at for at in range(len(found)) if at not in own.values())
    return [own[name] if name in own else next(left) for name in names]


def _over_observations(names: tuple[str, ...], dataset: xr.Dataset) -> xr.Dataset:
    """Observations may run over any dimension, such as time, if it is the only long one that they have."""
    if sample_dimensions(dataset) is None:
        spans = {
            tuple(sorted((each for each in variable.dims if dataset.sizes[each] > 1), key=str))
            for name, variable in dataset.variables.items()
            if name in names
        }
        if len(spans) > 1:
            raise InputError(
                f"The observations of {', '.join(names)!r} run over different dimensions, "
                f"{listed(sorted(spans, key=str))}, so they are not joint. Constrain them separately."
            )
        if len(spans) == 1 and len(span := spans.pop()) == 1:
            return over_samples(dataset, span)
    return over_samples(dataset)


def _array_by_name(names: tuple[str, ...], array: xr.DataArray) -> Any:
    if array.ndim < 2:
        return array
    counting = sample_dimensions(array) or ()
    labelled = {
        key: label_texts(each.values)
        for key, each in array.coords.items()
        if each.ndim == 1 and each.dims[0] not in counting
    }
    for key, texts in labelled.items():
        if places := _places_of(names, texts, array.name):
            rows = {name: array.variable[{array[key].dims[0]: at}] for name, at in places.items()}
            riders = {
                name: each.variable
                for name, each in array.coords.items()
                if each.dims == counting and each.ndim == 1 and name not in rows
            }
            return _over_observations(names, xr.Dataset(rows | riders))

    if len(counting) > 1 or (counting and counting != ("sample",)):
        array = over_samples(array.to_dataset(name="observed"))["observed"]
    array = array.transpose("sample", ...) if counting else array
    if array.ndim > 2 or (len(names) == 1 and not counting):
        spare = [each for each in array.dims if array.sizes[each] == 1 and each != "sample"]
        array = array.squeeze(spare)
    last = array.dims[-1] if array.ndim == 2 else None
    if last not in labelled or (array.sizes[last] != len(names) and not counting):
        return array
    if array.sizes[last] != len(names):
        raise InputError(
            f"The observations of {', '.join(names)!r} are labelled {listed(labelled[last])} along {last!r}, "
            "which does not say which to take. Select those that you mean, or label them by the QoI's names."
        )
    if array[last].dtype.kind in "OUS" or any(name.startswith(f"{array.name}_") for name in names):
        array = array[{last: _guess_order(names, labelled[last])}]
    return array.drop_vars([last])


def _places_of(names: tuple[str, ...], texts: list[str], prefix: Hashable) -> dict[str, int] | None:
    """Where each name stands among an array's labels, as the label itself or as a flat name ending in it."""
    if len(set(texts)) < len(texts):
        return None
    for start in ("", f"{prefix}_", f"{names[0].rpartition('_')[0]}_"):
        places = {start + text: at for at, text in enumerate(texts)}
        if all(name in places for name in names):
            return {name: places[name] for name in names}
    return None


def _columns(names: tuple[str, ...], target: Any) -> list[Array]:
    label = ", ".join(names)
    if isinstance(target, Mapping | pd.DataFrame):
        if isinstance(target, dict) and all(name in target for name in names):  # others may differ in length
            target = {name: target[name] for name in names}
        dataset = as_dataset(target)
        return columns_of(dataset, names, f"the observations of {label!r}")
    array = as_array(target, f"The array of observed {label!r}")
    if array.size == 0:
        raise InputError(f"There are no observations of {label!r}. Give some, or drop the constraint.")
    if array.ndim < 2 and len(names) == 1:
        array = array.reshape(-1, 1)
    if array.ndim != 2 or array.shape[1] != len(names):
        flipped = array.ndim == 2 and array.shape[0] == len(names)
        raise InputError(
            f"The observations of {label!r} have the shape {array.shape}, but need (m, {len(names)}): a row "
            f"for each observation. {'Transpose the array.' if flipped else 'Give one column for each name.'}"
        )
    return [as_array(values, label) for values in array.T]
