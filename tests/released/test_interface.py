"""A program written against the released functions, classes and flags keeps working."""

import json
import pkgutil
import runpy
from pathlib import Path

import pytest

import dcilib

record = runpy.run_path(str(Path(__file__).with_name("record.py")))
RELEASES = sorted((Path(__file__).parents[1] / "data" / "released").iterdir())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# No method means Algorithm 1 first, wherever it can take the problem, and it takes all that 0.1.0 took.
NEW_DEFAULTS = {("dcilib.invert", "method"): "None", "invert --method": None}


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def released(request):
    return json.loads((request.param / "interface.json").read_text())


def breaks(old, new, path=""):
    """The ways in which a call that fits the old parameters fails or changes with the new ones."""
    old_order, new_order = (
        [name for name in each if each[name]["kind"] in POSITIONAL] for each in (old, new)
    )
    if new_order[: len(old_order)] != old_order:
        yield "the positional parameters moved"
    for name, before in old.items():
        if before["kind"].startswith("VAR_"):
            if before["kind"] not in [each["kind"] for each in new.values()]:
                yield f"{name} is gone"
        elif name not in new:
            yield f"{name} is gone"
        elif "default" in before:
            allowed = (before["default"], NEW_DEFAULTS.get((path, name), before["default"]))
            if new[name].get("default") not in allowed:
                yield f"the default of {name} changed"
    for name in new.keys() - old.keys():
        if "default" not in new[name] and not new[name]["kind"].startswith("VAR_"):
            yield f"{name} is new and required"


def test_every_released_name_takes_the_calls_that_it_took(released):
    found = []
    for path, old in released["names"].items():
        item = pkgutil.resolve_name(path)
        if old is not None:
            found += [f"{path}: {each}" for each in breaks(old, record["parameters"](item), path)]
    assert found == []


@pytest.mark.parametrize(
    ("new", "count"),
    [
        (lambda a, b=1, extra=0, *, c=2, more=None: 0, 0),
        (lambda a=0, b=1, c=2: 0, 0),
        (lambda a, extra=0, b=1, *, c=2: 0, 1),
        (lambda a, *, b=1, c=2: 0, 1),
        (lambda a, b=1, *, renamed=2: 0, 1),
        (lambda a, b=1, *, c=3: 0, 1),
        (lambda a, b, *, c=2: 0, 1),
        (lambda a, b=1, *, c=2, needed: 0, 1),
    ],
)
def test_the_comparison_tells_additions_from_breaks(new, count):
    old = record["parameters"](lambda a, b=1, *, c=2: 0)
    assert len(list(breaks(old, record["parameters"](new)))) == count


def test_the_released_errors_are_caught_as_before():
    assert issubclass(dcilib.InputError, ValueError)
    assert issubclass(dcilib.TrustWarning, UserWarning)


def test_every_released_flag_means_what_it_meant(released):
    flags = record["flags"]()
    for flag, old in released["flags"].items():
        new = flags[flag]
        assert new["required"] <= old["required"], flag
        assert new["multiple"] >= old["multiple"], flag
        assert new["is_flag"] == old["is_flag"], flag
        assert (new["default"] or None) in (old["default"] or None, NEW_DEFAULTS.get(flag, ...)), flag
        assert not new["choices"] or set() < set(old["choices"]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in released["flags"]}
    added = [flag for flag in flags.keys() - released["flags"].keys() if flag.split()[0] in commands]
    assert [flag for flag in added if flags[flag]["required"]] == []
