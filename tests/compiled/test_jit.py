import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import dcilib
from dcilib.compiled.jit import compiled, over_spans


def test_spans_cover_the_range_once():
    spans = over_spans(lambda start, stop: range(start, stop), 300_001)
    assert [index for span in spans for index in span] == list(range(300_001))


def test_it_works_where_no_cache_can_be_written(tmp_path):
    package = shutil.copytree(
        Path(dcilib.__file__).parent, tmp_path / "dcilib", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in a folder's place stops even root, whom permissions do not.
    blocker = package / "ensemble" / "__pycache__"
    blocker.touch()
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    program = (
        "from dcilib.ensemble import libcxx as c; print(c.__file__, c.standard_normal(1, 1, 123).item())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, text=True
    )
    source, drawn = printed.strip().rsplit(" ", 1)
    assert Path(source).is_relative_to(package.resolve())
    assert round(float(drawn), 4) == -0.4879
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize("fault", ["empty index", "short data", "unwritable"])
def test_a_faulty_cache_is_passed_over_and_mended_if_it_can_be(tmp_path, monkeypatch, fault):
    def twice(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compiled(twice)(1) == 2
    (file,) = tmp_path.rglob("*.nbi" if fault == "empty index" else "*.nbc")
    if fault == "unwritable":  # a folder in a file's place stops even root
        file.unlink()
        file.mkdir()
    else:
        file.write_bytes(file.read_bytes()[: 100 * (fault == "short data")])
    assert compiled(twice)(2) == 4
    again = compiled(twice)
    assert again(3) == 6
    assert bool(again.stats.cache_hits) == (fault != "unwritable")
