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
from dcilib.files.columns import Column, proven_marks
from dcilib.files.layout import HEAD, Layout, find_layout
from dcilib.files.numbers import MISSING, is_number, is_text, is_whole
from dcilib.files.table import Table

ENDINGS = {".csv": ",", ".tsv": "\t"}
_SEPARATORS = ("\t", ";", "|", ",", SPACES)  # the likelier a mark is to stand inside a cell, the later
_SINGLE_COLUMN = "\x1f"  # a separator that no file uses
_DECLARED = re.compile(r'"?sep=(.)"?\n')  # for Excel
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
    columns = [Column(cells) for cells in zip(*(line.cells for line in body), strict=True)]
    proven = proven_marks(columns)
    mark = reading.decimal or ("," if proven == {","} or (not proven and separator == ";") else ".")
    parsed = {at for at, column in enumerate(columns) if _suits_pandas(column, mark, separator)}
    parsed -= {at for at in parsed if not layout.names[at] and not any(columns[at].cells)}
    frame = _frame(layout, parsed, separator, mark, reading)
    if frame is None or frame.shape[1] != len(columns):
        return None

    found: list[Any] = []
    for at, (_, series) in enumerate(frame.items()):
        values = series.to_numpy()
        if at in parsed and not _is_exact(values, columns[at].cells):
            return None
        values.flags.writeable = True  # nothing else will hold the frame
        found.append(numbers.without_fill(values) if at in parsed else Column(list(map(str.strip, values))))
    del frame
    if not _is_regular(found, layout, separator):
        return None
    quiet = replace(reading, notes=[])
    marks = {mark} & proven if any(found[at].dtype.kind == "f" for at in parsed) else set()
    samples = Table(layout, separator, quiet).to_samples(found, range(len(values)), *marks)
    return None if quiet.notes else samples  # a remark needs the number of its line


def _suits_pandas(column: Column, mark: str, separator: str) -> bool:
    """Whether the head of a column holds numbers with no thousands marks, padded zeros or long seeds."""
    joined = "".join(column.cells)
    if mark not in column.readings or mark == separator or ("," if mark == "." else ".") in joined:
        return False
    return joined.isascii() and not numbers.would_change(column.cells, column.readings[mark])


def _frame(
    layout: Layout, parsed: set[int], separator: str, mark: str, reading: Reading
) -> pd.DataFrame | None:
    missing = sorted(MISSING - {""} if separator == SPACES else MISSING)  # or a short row would pass
    texts = {at: object for at in range(len(layout.names)) if at not in parsed}
    with decoding.as_utf8(reading.path) as source, warnings.catch_warnings(action="ignore"):
        try:
            return source and pd.read_csv(
                source,
                sep=r"\s+" if separator == SPACES else separator,
                header=None,
                skiprows=layout.lines[-1].number,
                dtype=texts or None,
                decimal="." if mark == separator else mark,
                na_values=dict.fromkeys(parsed, missing) if texts else missing,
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


def _is_regular(columns: list[Any], layout: Layout, separator: str) -> bool:
    """Whether pandas took no comment, second header, footer, blank or short row for a sample."""
    first, last = columns[0], columns[-1]
    if isinstance(first, Column):
        starts = "\n" + "\n".join(first.cells)
        if any(f"\n{each}" in starts for each in (*COMMENT_MARKS, f"{layout.names[0]}\n")):
            return False
    if separator == SPACES and isinstance(last, Column) and not all(last.cells):
        return False
    numeric = [each for each in columns if not isinstance(each, Column)]
    if numeric and all(each[-1] != each[-1] for each in numeric):
        return False
    if not layout.plain and not isinstance(first, Column) and pd.isna(first).any():
        empty = np.flatnonzero(pd.isna(first))
        if np.all([pd.isna(each[empty]) for each in numeric], axis=0).any():
            return False
    texts = [each.cells for each in columns[:3] if isinstance(each, Column)]
    label = footers.label_of(row := tuple(cells[-1] for cells in texts))
    return not footers.says_statistic(row) or any(label in map(str.lower, each[-40:-1]) for each in texts)


@cache
def _exact_floats() -> dict[str, Any]:
    """Older versions of pandas lose the last digit unless they are asked not to."""
    values = np.random.default_rng(0).normal(size=50).tolist()
    parsed = pd.read_csv(io.StringIO("\n".join(map(repr, values))), header=None)[0].tolist()
    return {} if parsed == values else {"float_precision": "round_trip"}
