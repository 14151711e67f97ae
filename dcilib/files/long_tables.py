"""Let pandas read a long table of text, if its head says that it will read it as we would."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcilib.files import decoding, footers, numbers
from dcilib.files.cells import COMMENT_MARKS, SPACES, Line, Reading
from dcilib.files.columns import Column, as_labels, proven_marks
from dcilib.files.layout import TELLING_COLUMNS, Layout
from dcilib.files.numbers import MISSING, is_number, is_whole
from dcilib.files.table import TAIL, Table

_PLAIN_NUMBER = re.compile(r"(?!0\d)[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?|inf)")
_TRUTHS = (("False", "True"), ("FALSE", "TRUE"), ("false", "true"))


def with_pandas(layout: Layout, head: list[Line], separator: str, reading: Reading) -> xr.Dataset | None:
    """The table as pandas reads it; None if anything below its header calls for a repair or a remark."""
    body = layout.body(head)
    if not body or any(line.marked or len(line.cells) != len(layout.names) for line in body):
        return None
    if any("\n" in "".join(line.cells) for line in head if line.number < body[0].number):
        return None
    heads = [Column(cells) for cells in zip(*(line.cells for line in body), strict=True)]
    proven = proven_marks(heads[:TELLING_COLUMNS])
    mark = reading.decimal or ("," if proven == {","} or (not proven and separator == ";") else ".")
    kinds = [_kind(column, name) for column, name in zip(heads, layout.names, strict=True)]
    frame = None if mark == separator else _frame(layout, kinds, separator, mark, reading)
    if frame is None or frame.shape[1] != len(kinds) or _has_odd_rows(frame, kinds, layout, separator):
        return None

    columns: list[Column | xr.Variable] = []
    for (_, series), kind, column in zip(frame.items(), kinds, heads, strict=True):
        if kind == "numbers":
            if not _is_exact(values := series.to_numpy(), column.cells):
                return None
            values.flags.writeable = True  # nothing else will hold the frame
            columns.append(xr.Variable("sample", numbers.without_fill(values), fastpath=True))
        elif kind == "cells":
            columns.append(Column(series.str.strip().tolist()))
        elif series.dtype == bool:  # it stays text, as its first cell is spelled
            spelled = next((each for each in _TRUTHS if column.cells[0] in each), _TRUTHS[0])
            columns.append(as_labels(spelled)[series.to_numpy(int)])
        elif 2 * len(set(column.cells)) < len(column.cells):  # labels that repeat can share their memory
            codes, labels = series.factorize()
            columns.append(as_labels(labels.str.strip())[codes])
        else:
            columns.append(as_labels(series.str.strip()))
    quiet = replace(reading, notes=[])
    samples = Table(layout, separator, quiet).to_samples(columns, range(len(frame)), *proven)
    return None if quiet.notes else samples  # a remark needs the number of its line


def _kind(head: Column, name: str) -> str:
    """What the head of a column holds: numbers, words, or cells that we must judge ourselves."""
    if all(_PLAIN_NUMBER.fullmatch(cell) or cell in MISSING for cell in head.cells):
        return "numbers" if name or any(head.cells) else "cells"
    return "cells" if head.is_mostly_numbers() else "words"


def _frame(
    layout: Layout, kinds: list[str], separator: str, mark: str, reading: Reading
) -> pd.DataFrame | None:
    missing = sorted(MISSING - {""} if separator == SPACES else MISSING)  # or a short row would pass
    numeric = [at for at, kind in enumerate(kinds) if kind == "numbers"]
    with decoding.as_utf8(reading.path) as source, warnings.catch_warnings(action="ignore"):
        try:
            return source and pd.read_csv(
                source,
                sep=r"\s+" if separator == SPACES else separator,
                header=None,
                skiprows=layout.lines[-1].number,
                dtype={at: object for at, kind in enumerate(kinds) if kind == "cells"} or None,
                decimal=mark,
                na_values=missing if len(numeric) == len(kinds) else dict.fromkeys(numeric, missing),
                keep_default_na=False,
                skipinitialspace=True,
                compression=None,
                **_exact_floats(),
            )
        except (ValueError, OverflowError) as error:
            if "out of memory" in str(error):
                raise MemoryError from error
            return None


def _is_exact(values: np.ndarray, head: Sequence[str]) -> bool:
    """Whether pandas found numbers, and lost no digit of a seed and no zeros of a code of fixed width."""
    if values.dtype.kind not in "fiu":
        return False
    if not all(is_whole(cell) or cell in MISSING for cell in head):
        return True
    widths = {len(cell) for cell in head if cell not in MISSING}
    padded = len(widths) == 1 and max(widths) > 2 and (values < 10 ** (max(widths) - 1)).any()
    return not padded and not (values.dtype.kind == "f" and (abs(values) >= numbers.EXACT_BELOW).any())


def _has_odd_rows(frame: pd.DataFrame, kinds: list[str], layout: Layout, separator: str) -> bool:
    """Whether pandas may have taken a comment, a second header, a footer or a short row for a sample."""
    texts = {at: frame[at] for at, kind in enumerate(kinds) if kind != "numbers" and frame[at].dtype != bool}
    if not all(map(pd.api.types.is_string_dtype, texts.values())):
        return True  # some words became numbers
    if 0 in texts and (texts[0].str.startswith(COMMENT_MARKS).any() or (texts[0] == layout.names[0]).any()):
        return True
    if separator == SPACES and any((each == "").any() for each in texts.values()):
        return True
    if not layout.plain and separator != SPACES and frame[layout.numeric].isna().all(axis=1).any():
        return True  # a spreadsheet's empty rows, perhaps
    rows = [tuple(map(str, row)) for row in frame.iloc[-TAIL:, :TELLING_COLUMNS].to_numpy()]
    last = [Line(at, row) for at, row in enumerate(rows)]
    failed = layout.numeric and not any(map(is_number, rows[-1]))
    return bool(failed or (layout.numeric and footers.earliest_start(last, len(rows[0])) < len(last)))


@cache
def _exact_floats() -> dict[str, Any]:
    """Older versions of pandas lose the last digit unless they are asked not to."""
    values = np.random.default_rng(0).normal(size=50).tolist()
    parsed = pd.read_csv(io.StringIO("\n".join(map(repr, values))), header=None)[0].tolist()
    return {} if parsed == values else {"float_precision": "round_trip"}
