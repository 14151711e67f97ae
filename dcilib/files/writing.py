"""Write tables of text that a spreadsheet will not run as formulas, and that read back as they were."""

import csv
import os
import re
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

import numpy as np
import orjson
import pandas as pd

from dcilib.files.cells import COMMENT_MARKS
from dcilib.files.numbers import NO_LABEL

_FORMULA = re.compile(r"'*\s*[=+\-@]")
_CELLS_AT_ONCE = 500_000  # keeps the text of a large table out of memory


def _needs_apostrophe(cell: str) -> bool:
    bare = cell.lstrip("'")
    return bool(_FORMULA.match(cell)) or (bare.upper() in NO_LABEL and bare != "Na")


def from_text(cell: str) -> str:
    """Remove the apostrophe before text that would be taken for a formula, or for a missing value."""
    return cell[1:] if cell.startswith("'") and _needs_apostrophe(cell) else cell


def write_delimited(
    table: dict[str, np.ndarray], missing: dict[str, str], path: Path, separator: str
) -> None:
    """Write UTF-8, with a byte-order mark only where a spreadsheet needs one to show the text.

    `missing` has the mark for no value of each column of text that has one.
    """
    columns = [
        values if values.dtype.kind in "fiub" else _as_text(values, missing.get(name, ""), separator)
        for name, values in table.items()
    ]
    names = [f"'{name}" if _FORMULA.match(name) else name for name in table]
    texts: list[Iterable[str]] = [names, *(column for column in columns if column.dtype == object)]
    pd.DataFrame(columns=names).to_csv(
        path,
        sep=separator,
        index=False,
        encoding="utf-8" if all("".join(each).isascii() for each in texts) else "utf-8-sig",
        quoting=csv.QUOTE_ALL if names[0].startswith(COMMENT_MARKS) else csv.QUOTE_MINIMAL,
    )
    # The rows are joined here: pandas takes twenty times as long as orjson to find a float's shortest digits.
    step = 1 + _CELLS_AT_ONCE // len(columns)
    runs = [list(run) for _, run in groupby(columns, lambda column: column.dtype)]
    with path.open("a", encoding="utf-8", newline="") as file:
        for start in range(0, len(columns[0]), step):
            parts = [
                _joined(
                    np.ascontiguousarray(np.array([each[start : start + step] for each in run]).T), separator
                )
                for run in runs
            ]
            file.writelines(separator.join(row) + os.linesep for row in zip(*parts, strict=True))


def _joined(block: np.ndarray, separator: str) -> Iterable[str]:
    """The text of each row of some neighbouring columns of one type."""
    if block.dtype == object:
        return map(separator.join, block.tolist())
    if block.dtype in (np.float32, np.float64) and not np.isinf(block).any():  # JSON has no infinity
        text = orjson.dumps(block, option=orjson.OPT_SERIALIZE_NUMPY).decode().replace("null", "")
        return [row.replace(",", separator) for row in text[2:-2].split("],[")]
    cells = block.astype(str) if block.dtype.kind == "f" else block
    return [separator.join(map(str, row)).replace("nan", "") for row in cells.tolist()]


def _as_text(values: np.ndarray, missing: str, separator: str) -> np.ndarray:
    def cell(label: object) -> str:
        text = f"'{label}" if isinstance(label, str) and _needs_apostrophe(label) else str(label)
        # Only quotes tell a label such as "# 2" from a comment.
        plain = not text.startswith(COMMENT_MARKS) and not special.search(text)
        return text if plain else '"' + text.replace('"', '""') + '"'

    special = re.compile(f'[{separator}"\\r\\n]')
    labels = (
        pd.Series(values).astype(str).to_numpy(object) if values.dtype.kind in "Mm" else values.astype(object)
    )
    gaps, mark = pd.isna(values), missing if missing in NO_LABEL else ""
    return np.array([mark if gap else cell(label) for label, gap in zip(labels, gaps, strict=True)], object)
