"""What the commands share: the files that they write, and how they show what the library says."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from dcilib.errors import InputError

PATH = click.Path(path_type=Path)

# The library's remedies name its Python arguments.
_AS_OPTIONS = {
    "Call dcilib.invert again": "Run dcilib invert again",
    "method='dual'": "--method dual",
    "Raise max_epochs": "Raise --max-epochs",
    "`stopping` and `kl_tol`": "--stopping and --kl-tol",
    "Constrain them separately": "Add --separate",
    "Split it into smaller constraints": "Add --separate, or choose columns with --only",
    "give its encoding": "give its --encoding",
    "dcilib.Moments(value, error=...)": "a row of --targets with an error",
    "dcilib.Moments": "--targets",
    "with n or error": "with n or error in --targets",
    "min_effective_size": "--min-effective-size",
    "weight_bounds": "--weight-bounds",
    "invert clusters=": "--clusters",
    "ids in dcilib.Observations": "--ids",
    "dcilib.Observations(values, components='auto')": "--components auto",
    "replace=False": "--distinct",
    "the option decimal": "--decimal",
    "the option header": "--header",
}


def output_option(help: str) -> Any:
    return click.option("-o", "--output", required=True, type=PATH, help=help)


def check_destinations(outputs: Iterable[Path], inputs: Iterable[Path | str]) -> None:
    """Refuse an output that cannot be written, that is one of the inputs, or that is named twice."""
    from dcilib.files.atomic import check_writable
    from dcilib.files.formats import split_sheet

    roles = {split_sheet(each)[0]: "an input, and inputs are never overwritten" for each in inputs}
    for output in outputs:
        for other, role in roles.items():
            linked = output.exists() and other.exists() and output.samefile(other)
            if linked or output.resolve() == other.resolve():
                raise InputError(f"Cannot write {output}: it is {role}. Choose another name.")
        check_writable(output)
        roles[output] = "named for two outputs"


def in_options(message: str) -> str:
    for argument, option in _AS_OPTIONS.items():
        message = message.replace(argument, option)
    return message


@contextmanager
def remedies_as_options() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(in_options(str(error))) from error
