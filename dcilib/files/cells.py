"""What all readers of tables share: the options of a reading, and lines of cells."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dcilib.errors import InputError

SPACES = " "  # the separator of a table that any white space splits
WORKBOOK = ""  # the separator of a sheet, which needs none
COMMENT_MARKS = ("#", "%")  # of NumPy, R and Stan; of MATLAB and Dakota

Row = tuple[str, ...]


class Line(NamedTuple):
    number: int  # from 1
    cells: Row  # without their surrounding spaces
    marked: bool = False  # whether it starts like a comment
    quoted: bool = False  # whether it starts with a quotation mark


class Stored(str):
    """A cell of a workbook that is not text. It reads as it is shown, and keeps its own value."""

    value: Any

    def __new__(cls, shown: str, value: Any) -> "Stored":
        cell = super().__new__(cls, shown)
        cell.value = value
        return cell


@dataclass(frozen=True)
class Reading:
    """One file and what the user says of it. Whatever is assumed or left out goes into `notes`."""

    path: Path
    part: str | None = None  # a sheet or a group
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sep: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal is {self.decimal!r}. Give '.' or ','.")
        if self.header is not None and (isinstance(self.header, str) or not str(self.header).isdecimal()):
            raise InputError(f"header is {self.header!r}. Give the number of lines above the names, from 0.")
        if self.sep is not None and (
            not isinstance(self.sep, str) or len(self.sep) != 1 or self.sep in '"\n'
        ):
            raise InputError(f"sep is {self.sep!r}. Give one character; a space stands for any white space.")

    def note(self, line: int, text: str) -> None:
        self.notes.append(f"Line {line} of {self.path} {text}")
