"""Match a plain target, in any container, to the names and labels of the samples."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcilib.problem.alignment import by_label, for_flat_names, is_wide, values_by_label
from dcilib.problem.labels import positions
from dcilib.problem.observed import by_name
from dcilib.problem.samples import column, has_variable


def matched(dataset: xr.Dataset, names: tuple[str, ...], target: Any) -> list[tuple[tuple[str, ...], Any]]:
    """The flat names and the target of each constraint that a plain target stands for."""
    if len(names) == 1 and (each_own := _keyed_by_label(dataset, names[0], target)):
        return [pair for flat, each in each_own.items() for pair in matched(dataset, (flat,), each)]
    if cuts := by_label(dataset, names, target):
        return [(group, each) for (group, _), each in cuts]
    if len(names) == 1 and has_variable(dataset, names[0]) and _holds_shares(dataset, names[0], target):
        return [(names, (target if isinstance(target, pd.Series) else target.to_series()).to_dict())]
    return [(names, by_name(names, for_flat_names(dataset, names, target)))]


def _keyed_by_label(dataset: xr.Dataset, name: str, target: Any) -> dict[str, Any]:
    """The flat names for a dict from labels to targets, such as ``{3: values, 5: distribution}``."""
    if not isinstance(target, dict) or not is_wide(dataset, name) or any(map(np.isscalar, target.values())):
        return {}
    places = (
        values_by_label(dataset, (name,), {label: at for at, label in enumerate(target)}) if target else {}
    )
    return {flat: list(target.values())[int(at)] for (flat,), at in places.items()}


def _holds_shares(dataset: xr.Dataset, name: str, target: Any) -> bool:
    """Whether a labelled column gives a share for each category, as ``value_counts`` does."""
    if isinstance(target, xr.DataArray) and target.ndim == 1 and target.dims[0] in target.indexes:
        target = target.to_series()
    if not isinstance(target, pd.Series) or target.dtype.kind not in "fiu" or not target.index.is_unique:
        return False
    if isinstance(target.index, pd.RangeIndex) and target.index.name != name:
        return False
    predicted = column(dataset, name)
    counted = target.name in ("count", "proportion") and target.name != name
    if not (predicted.dtype.kind in "OUSb" or counted or np.isclose(target.sum(), 1)):
        return False
    levels = pd.unique(predicted)
    in_index, in_values = (
        (positions(levels, each) >= 0).mean() for each in (target.index, target.to_numpy())
    )
    return bool(in_index >= 0.5 and (counted or in_index > in_values))
