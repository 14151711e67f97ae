"""The reference lists every public name, in words that stand alone."""

import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import dcilib
from scripts.website.docstrings import spelled_out, without_import_rules
from scripts.website.names import full_name

ROOT = Path(__file__).parents[2]
REFERENCE = (ROOT / "book/reference.md").read_text(encoding="utf-8")
ENTRIES = re.findall(r"\.\. auto(\w+):: ([\w.]+)", REFERENCE)
PUBLIC = runpy.run_path(str(ROOT / "tests/released/record.py"))["public_names"]()


def is_listed(path):
    """By itself, or as a member of a listed module or class."""
    listed = {name for _, name in ENTRIES}
    parent = path.rpartition(".")[0]
    in_class = parent != "dcilib" and inspect.isclass(pkgutil.resolve_name(parent)) and is_listed(parent)
    return path in listed or parent in listed or in_class


def test_every_public_name_is_listed():
    assert [path for path in PUBLIC if not is_listed(path)] == ["dcilib.models"]
    assert [name for name in dcilib.models.__all__ if f"dcilib.models.{name}" not in REFERENCE] == []
    assert not is_listed("dcilib.core.weights")


def test_every_name_of_the_library_itself_has_a_docstring():
    assert [name for name in dcilib.__all__ if not getattr(dcilib, name).__doc__] == []


@pytest.mark.parametrize("name", [name for name in dcilib.__all__ if callable(getattr(dcilib, name))])
def test_no_parameter_is_only_a_pointer_to_another_entry(name):
    text = spelled_out(inspect.getdoc(getattr(dcilib, name)) + "\n")
    assert not re.search(r"As for `\w+`\.", text)


def test_a_pointer_gives_way_to_the_words_and_keeps_what_follows_it():
    words = re.search(r"\nsamples\n    (.*)", inspect.getdoc(dcilib.invert))[1]
    text = spelled_out("samples\n    As for `invert`. It is read once.\nother\n    As for `invert`.\n")
    assert text.startswith(f"samples\n    {words}")
    assert text.endswith("    It is read once.\nother\n    As for `invert`.\n")


def test_import_rules_are_left_out():
    assert (
        without_import_rules("Plots.\n\nThey draw. It may\nimport `core`. More.\n")
        == "Plots.\n\nThey draw. More.\n"
    )
    for name in (name for kind, name in ENTRIES if kind == "module"):
        text = without_import_rules(docstring := pkgutil.resolve_name(name).__doc__)
        assert not re.search(r"may\s+import", text)
        assert text.split(".")[0] == docstring.split(".")[0]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("invert", "dcilib.invert"),
        ("dcilib.invert(runs, observed)", "dcilib.invert"),
        ("plots.fit", "dcilib.plots.fit"),
        ("darcy.solve", "dcilib.models.darcy.solve"),
        ("fit", None),
        ("dcilib invert", None),
        ("invert.py", None),
    ],
)
def test_a_name_in_the_text_finds_its_entry(text, name):
    assert full_name(text, ["dcilib.invert", "dcilib.plots.fit", "dcilib.models.darcy.solve"]) == name
