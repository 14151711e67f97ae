"""Read a table of text. A long one goes to pandas, unless it needs a repair below its header."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcilib.errors import InputError
from dcilib.files import decoding, footers, numbers
from dcilib.files.cells import COMMENT_MARKS, SPACES, Line, Reading
from dcilib.files.columns import Column, as_labels, proven_marks
from dcilib.files.layout import HEAD, TELLING_COLUMNS, Layout, find_layout
from dcilib.files.numbers import MISSING, is_number, is_text, is_whole
from dcilib.files.table import TAIL, Table

ENDINGS = {".csv": ",", ".tsv": "\t"}
_SEPARATORS = ("\t", ";", "|", ",", SPACES)  # the likelier a mark is to stand inside a cell, the later
_SINGLE_COLUMN = "\x1f"  # a separator that no file uses
_DECLARED = re.compile(r'"?sep=(.)"?\n')  # for Excel
_PLAIN_NUMBER = re.compile(r"(?!0\d)[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?|inf)")
_TRUTHS = (("False", "True"), ("FALSE", "TRUE"), ("false", "true"))
_HEAD_SIZE, _FEWEST_LINES = 2**17, 12  # characters of a wide table's head, unless that leaves too few lines


def read_text_table(reading: Reading) -> xr.Dataset:
    with closing(decoding.lines(reading)) as texts:
        head, reading = _head(texts, reading)
        separator = reading.sep or _separator(head, reading)
        lines = _split_head(head, separator, reading)
        if not lines:  # says why
            list(split(chain(head, texts), separator, reading))
        layout = find_layout(lines, separator, reading)
        more = next(texts, "")
        if more and (samples := _with_pandas(layout, lines, separator, reading)) is not None:
            return samples
        return Table(layout, separator, reading).read(split(chain(head, [more], texts), separator, reading))


def read_text_lines(reading: Reading) -> tuple[list[Line], str]:
    """All lines of a small table, and its separator."""
    with closing(decoding.lines(reading)) as texts:
        head, reading = _head(texts, reading)
        separator = reading.sep or _separator(head, reading)
        return list(split(chain(head, texts), separator, reading)), separator


def split(texts: Iterable[str], separator: str, reading: Reading) -> Iterator[Line]:
    """The cells of each line that is not blank. A mark of comment inside quotes is none."""
    texts, number = iter(texts), 1
    for text in texts:
        start = text.lstrip(" ")[:1]
        if '"' in text:
            cells, count = _split_quoted(text, () if text.startswith("# ") else texts, separator)
            if cells is None:
                raise InputError(f"{reading.path} has an open quotation mark on line {number}. Remove it.")
        else:
            cells, count = text.split(None if separator == SPACES else separator), 1
        row = tuple(map(str.strip, cells))
        bare = text != "\n" and separator != SPACES and not text.strip(f'{separator}"\n')  # a run that failed
        if any(row) or (text and bare):
            yield Line(number, row, start in COMMENT_MARKS and row[0] not in MISSING, start == '"')
        number += count


def _split_quoted(text: str, later: Iterable[str], separator: str) -> tuple[list[str] | None, int]:
    """The cells of a row with quotes, which may run on into later lines, and how many lines it took."""
    texts: Iterable[str] = chain([text], later)
    if separator == SPACES:  # R puts a backslash before a quotation mark
        texts = (each.replace("\t", " ").replace('\\"', '""').strip() + "\n" for each in texts)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        if reader.line_num > 1 or len(text) > csv.field_size_limit():
            return None, 0
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True)), 1


def _head(texts: Iterator[str], reading: Reading) -> tuple[list[str], Reading]:
    """The first lines, and the reading with any separator that they declare."""
    head: list[str] = []
    count = size = 0
    for text in texts:
        head.append(text)
        if not text.startswith(COMMENT_MARKS) and len(head) > (reading.header or 0):
            count, size = count + 1, size + len(text)
        if count >= HEAD or (count >= _FEWEST_LINES and size > _HEAD_SIZE):
            break
    if head and (declared := _DECLARED.fullmatch(head[0])):
        return ["\n", *head[1:]], replace(reading, sep=reading.sep or declared[1])
    return head, reading


def _split_head(head: list[str], separator: str, reading: Reading) -> list[Line]:
    lines = []
    with suppress(InputError):  # the head may end inside quotes
        for line in split(head, separator, reading):
            lines.append(line)
    return lines


def _separator(head: list[str], reading: Reading) -> str:
    """The one that the file's ending names if it makes a rectangle, and otherwise the one that fits best."""
    named = ENDINGS.get(decoding.ending(reading.path))

    def rectangle(separator: str) -> list[Line]:
        lines = [
            line for line in _split_head(head, separator, reading) if line.number > (reading.header or 0)
        ]
        return lines if len({len(line.cells) for line in lines}) == 1 else []

    lines = rectangle(named) if named else []
    if lines and len(lines[0].cells) > 1:
        # Decimal commas, with as many commas in the names, make a rectangle by chance.
        if any("." in cell and is_number(cell) for line in lines[1:] for cell in line.cells):
            return str(named)
        rivals = (mark for mark in ";\t" if named == "," and mark in "".join(lines[0].cells))
        return next(
            (mark for mark in rivals if rectangle(mark) and _fit(head, mark, reading) > (1,)), str(named)
        )
    present = (mark for mark in _SEPARATORS if mark == SPACES or any(mark in text for text in head))
    fits = {mark: _fit(head, mark, reading, one_column=bool(lines)) for mark in present}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best] else _SINGLE_COLUMN


def _fit(head: list[str], separator: str, reading: Reading, one_column: bool = False) -> tuple[bool, ...]:
    """Whether a separator gives names over numbers, and rows that are as wide. Empty if it gives no table.

    A file that is `one_column` as its ending says needs more evidence, since labels may hold any mark.
    """
    lines = _split_head(head, separator, reading)
    try:
        layout = find_layout(lines, separator, replace(reading, notes=[]))
    except InputError:  # which is worth showing if the mark splits values with no header
        first = lines[0].cells if lines else ()
        return (False,) if len(first) > 1 and (not one_column or all(map(is_number, first))) else ()
    body = layout.body(lines)
    rows = [line.cells for line in body if not line.marked] or [line.cells for line in body]
    if len(layout.names if not one_column else layout.lines[0].cells) < 2 or all(
        len(row) < 2 for row in rows
    ):
        return ()
    if len(rows[0]) < 2 and is_text(rows[0][0]):  # the true header, under a title that the mark does split
        return ()
    regular = sum(len(row) == len(layout.names) for row in rows) > 0.9 * len(rows)
    if separator != SPACES:
        sure = bool(layout.numeric) or layout.plain or not one_column
    elif 2 * sum(len(row) > 1 for row in rows) < len(rows):
        sure = False
    elif one_column:  # "under 65"
        sure = len(layout.numeric) > 1 or any("." in row[-1] and is_number(row[-1]) for row in rows)
    else:
        sure = bool(layout.numeric) or (regular and (lines[-1].quoted or lines[0].marked))
    return (bool(layout.numeric), regular) if sure else ()


def _with_pandas(layout: Layout, head: list[Line], separator: str, reading: Reading) -> xr.Dataset | None:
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
