"""From a netCDF file's stored values to what they mean: missing values, packing, text and times."""

import warnings
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from dcilib.files.marks import MISSING_LABEL
from dcilib.files.numbers import EXACT_BELOW

_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = {"scale_factor", "add_offset"}


def decode(raw: xr.Dataset, ours: bool, notes: list[str]) -> xr.Dataset:
    """Decode the variables of one group. Limits are not applied to `ours`, which hold what was given."""
    with warnings.catch_warnings(action="ignore"):  # about several fill values, and dates that need cftime
        for variable in raw.variables.values():
            _keep_long_integers(variable)
        dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False).load()
        changed = {}
        for name, variable in dataset.variables.items():
            stored = raw.variables[name]
            if stored.dtype.kind in "fiu" and stored.dims != (name,):
                invalid = _unwritten(stored)
                if not ours and set(_LIMITS) & set(stored.attrs):
                    invalid = _with_limits(invalid, stored, variable.values, name, notes)
                if invalid.any():
                    changed[name] = variable = variable.where(~invalid)
            elif variable.dtype.kind in "SOU" and (text := _as_text(variable)) is not None:
                changed[name] = text
            if _PACKING & set(stored.attrs):  # limits may count the packed values
                variable.attrs = {key: value for key, value in variable.attrs.items() if key not in _LIMITS}
        return _with_times(dataset.assign(changed) if changed else dataset)


def _unwritten(stored: xr.Variable) -> np.ndarray:
    """Missing values that xarray would take for data."""
    values, kind, size = stored.values, stored.dtype.kind, stored.dtype.itemsize
    invalid = np.asarray(values == stored.dtype.type(netCDF4.default_fillvals[f"{kind}{size}"]))
    if size == 1 or (kind != "f" and ("_FillValue" in stored.attrs or "_Unsigned" in stored.attrs)):
        invalid = np.zeros_like(invalid)  # all values of a byte are in use
    missing = np.asarray(stored.attrs.get("missing_value", []))
    if kind == "f" and missing.dtype.kind == "f" and missing.size:  # the double -999.9 is not the float
        invalid = np.asarray(invalid | np.isin(values, missing.astype(stored.dtype)))
    return invalid


def _with_limits(
    invalid: np.ndarray, stored: xr.Variable, unpacked: np.ndarray, name: Any, notes: list[str]
) -> np.ndarray:
    """Limits count the stored values, as CF says. Only floats beside packed integers are in real units."""
    attributes, found = stored.attrs, np.zeros(stored.shape, bool)
    low, high = np.resize(attributes.get("valid_range", np.nan), 2)
    for stated, side in ((attributes.get("valid_min", low), -1), (attributes.get("valid_max", high), 1)):
        limit, values = np.ravel(stated)[:1], stored.values
        if limit.dtype.kind not in "fiu":
            continue
        if values.dtype.kind == "f":
            limit = limit.astype(values.dtype)  # the double 0.1 is less than the float
        elif limit.dtype.kind == "f" and _PACKING & set(attributes):
            values, limit = unpacked, limit + side * abs(attributes.get("scale_factor", 1)) / 2
        elif str(attributes.get("_Unsigned")).lower() == "true":
            unsigned = f"u{values.dtype.itemsize}"
            values, limit = (
                values.astype(unsigned),
                limit.astype(unsigned) if limit.dtype.kind == "i" else limit,
            )
        found |= values > limit[0] if side > 0 else values < limit[0]
    if len(masked := unpacked[found & ~invalid & pd.notna(unpacked)]):
        notes.append(
            f"{len(masked):,} of the {found.size:,} values of {name!r}, such as {masked[0]:g}, lie outside "
            "its valid range, and were read as missing."
        )
    return invalid | found


def _keep_long_integers(variable: xr.Variable) -> None:
    """A fill value makes xarray convert to floats, even if it is never used, and a seed would lose digits."""
    if variable.dtype.kind in "iu" and (abs(variable.values.astype(float)) >= EXACT_BELOW).any():
        for name in ("_FillValue", "missing_value"):
            if name in variable.attrs and not np.isin(variable.values, variable.attrs[name]).any():
                del variable.attrs[name]


def _as_text(variable: xr.Variable) -> xr.Variable | None:
    """Arrays of characters as text, and the mark for a missing label as NaN. None if nothing changes."""
    values = variable.values
    if variable.dtype.kind == "S" or pd.api.types.infer_dtype(values.ravel()) == "bytes":
        values = np.array([_decoded(each) for each in values.ravel().tolist()], object).reshape(values.shape)
    if MISSING_LABEL in variable.attrs:
        values = np.where(values == variable.attrs[MISSING_LABEL], np.nan, values.astype(object))
    return None if values is variable.values else xr.Variable(variable.dims, values, variable.attrs)


def _decoded(label: Any) -> Any:
    if not isinstance(label, bytes):
        return label
    label = label.split(b"\x00")[0].rstrip(b" ")  # C ends a string with zero, and Fortran pads with spaces
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("cp1252", "replace")


def _with_times(dataset: xr.Dataset) -> xr.Dataset:
    """A time in units or a calendar that xarray does not know keeps its plain numbers."""
    timed = [name for name, each in dataset.variables.items() if " since " in str(each.attrs.get("units"))]
    options: dict[str, Any] = {"mask_and_scale": False, "concat_characters": False, "decode_timedelta": False}
    for name in timed:
        bounds = dataset.variables[name].attrs.get("bounds")
        together = {key: dataset.variables[key] for key in (name, bounds) if key in dataset.variables}
        try:
            decoded = xr.decode_cf(xr.Dataset(together), **options).load()
        except (ValueError, OverflowError):
            continue
        dataset = dataset.assign({key: decoded.variables[key] for key in together})
    return dataset
