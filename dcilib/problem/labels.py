"""Labels of categories and coordinates: when two are equal, and how one is written in a name."""

import unicodedata
import warnings
from collections.abc import Hashable, Iterable
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dcilib.core import Array
from dcilib.errors import InputError, TrustWarning

_TRUTH = {"true": 1, "false": 0}


def label_texts(labels: Array) -> list[str]:
    """Labels as they stand in a flat name such as ``tas_2020-01-01``."""
    if labels.dtype.kind == "M":
        unit = next(
            (unit for unit in ("D", "m", "s") if (labels.astype(f"M8[{unit}]") == labels).all()), "auto"
        )
        return np.datetime_as_string(labels, unit).tolist()  # type: ignore[call-overload]
    return list(map(_text, labels))


def _text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, tuple):  # of a stacked dimension
        return "_".join(map(_text, label))
    if isinstance(label, date) or hasattr(label, "calendar"):
        return str(label).removesuffix(" 00:00:00").replace(" ", "T")
    return str(label)


def positions(known: Any, labels: Any) -> Array:
    """Where each label stands among the distinct `known` ones, or -1.

    An identical label comes first. Failing that, one that another program would write for the same value
    will do, if there is only one: ``TRUE`` for True, ``"1"`` for 1, or 0.1 for its float32.

    >>> positions([True, False], ["FALSE", "TRUE", "maybe"])
    array([ 1,  0, -1])
    """
    known, labels = _as_index(known), _as_index(labels)
    found = known.get_indexer(labels)
    unmatched = found < 0
    if known.dtype.kind in "fiu" and labels.dtype.kind in "fiu":  # spares a loop over continuous values
        with np.errstate(over="ignore"):
            unmatched &= np.isin(np.asarray(labels, np.float32), np.asarray(known, np.float32))
    if unmatched.any():
        places: dict[Hashable, int] = {}
        for at, value in enumerate(map(_value, known)):
            places[value] = -1 if value in places else at
        codes, distinct = labels[unmatched].factorize(use_na_sentinel=False)
        found[unmatched] = np.array([places.get(_value(label), -1) for label in distinct])[codes]
    return found


def category_codes(levels: pd.Index, observed: pd.Index, label: str) -> Array:
    """The position of each observed category among the predicted `levels`; -1 for one that no sample has."""
    codes = positions(levels, observed)
    if any(
        side.dtype.kind == "O" and side.nlevels == 1 and (side == "").any() for side in (levels, observed)
    ):
        warnings.warn(
            f"Some labels of {label!r} are empty, and count as a category. If they are missing, drop them.",
            TrustWarning,
            stacklevel=2,
        )
    if (codes < 0).all():
        raise InputError(
            f"The observations of {label!r} lie wholly outside what the samples predict: they hold "
            f"{listed(observed.unique())}, and the samples {listed(levels)}. Use the same labels in both."
        )
    return codes


def listed(labels: Iterable[Any], most: int = 12) -> str:
    """Some labels, for a message."""
    quoted = [repr(label.item() if isinstance(label, np.generic) else label) for label in labels]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most:,} more" if len(quoted) > most else "")


def joined(labels: list[str]) -> str:
    """All the labels, as a sentence lists them."""
    *others, last = map(repr, labels)
    return f"{', '.join(others)} and {last}" if others else last


def _as_index(labels: Any) -> pd.Index:
    if isinstance(labels, np.ndarray) and labels.dtype.kind == "S":
        labels = labels.astype(object)
    return labels if isinstance(labels, pd.Index) else pd.Index(labels)


def _value(label: Any) -> Hashable:
    """What is left of a label without the habits of the program that wrote it."""
    if isinstance(label, tuple):
        return tuple(map(_value, label))
    if isinstance(label, int | np.integer | np.bool_):
        return int(label)
    if not isinstance(label, Real):
        text = unicodedata.normalize("NFC", _text(label)).strip().casefold()
        try:
            label = float(text) if "_" not in text else np.nan  # Python would read 1_2 as twelve
        except ValueError:
            return _TRUTH.get(text, text)
        if text.lstrip("+-").isdecimal():
            return int(text)
        if not np.isfinite(label):
            return text
    number = float(label)
    if number.is_integer():
        return int(number)
    if abs(number) < 1e38 and float(np.float32(number)) == number:
        number = float(str(np.float32(number)))  # the decimal that it was rounded from
    return float(f"{number:.12g}")  # 0.1 + 0.2 is 0.3
