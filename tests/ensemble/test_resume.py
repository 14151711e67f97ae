import errno
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dcilib
from dcilib import InputError, TrustWarning

SETTINGS = {
    "initial": [stats.norm()],
    "size": 100,
    "seed": 1,
    "chunk": 10,
    "threads": 1,
    "attrs": {"mesh": 4},
}

KILLED_RUN = """
import os, sys, time
from pathlib import Path
from scipy import stats
import dcilib

calls = []
def model(x):
    calls.append(x)
    if len(calls) == 5:
        while not Path(sys.argv[1] + ".partial/30.npz").exists():
            time.sleep(0.01)
        os.kill(os.getpid(), 9)
    return {"q": 2 * x[:, 0]}

dcilib.simulate(model, [stats.norm()], 100, seed=1, chunk=10, threads=1, attrs={"mesh": 4}, path=sys.argv[1])
"""


def double(x):
    return {"q": 2 * x[:, 0]}


def interrupt(path, model=double):
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) > 3:
            raise KeyboardInterrupt
        return model(x)

    with pytest.raises(KeyboardInterrupt):
        dcilib.simulate(interrupted, path=path, **SETTINGS)


def test_a_killed_run_resumes_without_repeating_finished_chunks(tmp_path):
    path, sizes = tmp_path / "a.nc", []
    path.write_text("an older file")
    assert subprocess.run([sys.executable, "-c", KILLED_RUN, path], timeout=120).returncode != 0
    assert path.read_text() == "an older file"

    def counted(x):
        sizes.append(len(x))
        return double(x)

    resumed = dcilib.simulate(counted, path=path, **SETTINGS | {"chunk": 7})
    assert sizes == [1] + [7] * 8 + [4]  # one sample shows that the model is the same
    xr.testing.assert_identical(resumed, dcilib.simulate(double, **SETTINGS))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"size": 101}, "size was 100 and is now 101"),
        ({"initial": [stats.norm(0, 2)]}, "checksum was"),
        ({"attrs": {"mesh": 5}}, "mesh was 4 and is now 5"),
        ({"model": lambda x: {"q": 2.000001 * x[:, 0]}}, "another answer"),
        ({"model": lambda x: {"r": 2 * x[:, 0]}}, "another answer"),
    ],
)
def test_other_settings_are_refused_and_the_work_is_kept(tmp_path, change, message):
    interrupt(tmp_path / "a.nc")
    with pytest.raises(InputError, match=f"Cannot resume.*{message}"):
        dcilib.simulate(**{"model": double, "path": tmp_path / "a.nc", **SETTINGS, **change})
    assert len(list(tmp_path.glob("a.nc.partial/*.npz"))) == 3


def test_a_random_model_can_resume(tmp_path):
    generator = np.random.default_rng(0)

    def noisy(x):
        return {"q": generator.random(len(x))}

    interrupt(tmp_path / "a.nc", noisy)
    samples = dcilib.simulate(noisy, path=tmp_path / "a.nc", **SETTINGS)
    np.testing.assert_array_equal(samples.q[:30], np.random.default_rng(0).random(30))


def test_noise_that_starts_again_from_its_seed_is_warned_of(tmp_path):
    def script(seed):
        generator = np.random.default_rng(seed)
        return lambda x: {"q": generator.random(len(x))}

    def stopped(x):
        if len(x) > 1:
            raise KeyboardInterrupt
        return model(x)

    interrupt(tmp_path / "a.nc", script(0))
    model = script(0)
    with pytest.warns(TrustWarning, match="will repeat the noise"), pytest.raises(KeyboardInterrupt):
        dcilib.simulate(stopped, path=tmp_path / "a.nc", **SETTINGS)
    assert len(np.unique(dcilib.simulate(script(None), path=tmp_path / "a.nc", **SETTINGS).q)) == 100


@pytest.mark.parametrize("left", [None, 0, 0.5], ids=["deleted", "empty", "cut short"])
@pytest.mark.parametrize(("name", "lost"), [("10.npz", 10), ("layout.nc", 0), ("settings.json", 0)])
def test_a_damaged_file_is_named_and_costs_only_its_own_runs(tmp_path, capsys, name, lost, left):
    interrupt(tmp_path / "a.nc")
    file, model = tmp_path / "a.nc.partial" / name, Counted()
    if left is None:
        file.unlink()
    else:
        file.write_bytes(file.read_bytes()[: int(left * file.stat().st_size)])
    resumed = dcilib.simulate(model, path=tmp_path / "a.nc", **SETTINGS)
    xr.testing.assert_identical(resumed, dcilib.simulate(double, **SETTINGS))
    assert model.rows == 1 + 70 + lost
    assert (f"{name} is damaged" in capsys.readouterr().err) == (left is not None)


def test_runs_that_have_lost_their_settings_are_not_taken_for_another_calls(tmp_path):
    interrupt(tmp_path / "a.nc")
    (tmp_path / "a.nc.partial/settings.json").write_text("")
    with pytest.raises(InputError, match="other parameters"):
        dcilib.simulate(double, path=tmp_path / "a.nc", **SETTINGS | {"seed": 2})
    dcilib.simulate(model := Counted(), path=tmp_path / "a.nc", **SETTINGS).close()
    assert model.rows == 1 + 70


def test_a_second_job_on_a_path_is_refused_until_the_first_is_killed(tmp_path):
    waiting = KILLED_RUN.replace("os.kill(os.getpid(), 9)", "print(flush=True), time.sleep(120)")
    path, model = tmp_path / "a.nc", Counted()
    with subprocess.Popen([sys.executable, "-c", waiting, path], stdout=subprocess.PIPE) as job:
        try:
            job.stdout.readline()
            with pytest.raises(InputError, match="Another job is using"):
                dcilib.simulate(model, path=path, **SETTINGS)
            with pytest.raises(InputError, match="Another job is using"):
                dcilib.Study(path, [stats.norm()], {"q": stats.norm()})
        finally:
            job.kill()
    resumed = dcilib.simulate(model, path=path, **SETTINGS)
    xr.testing.assert_identical(resumed, dcilib.simulate(double, **SETTINGS))
    assert model.rows == 1 + 60


def test_a_file_system_without_locks_is_named_and_used(tmp_path, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    dcilib.simulate(double, path=tmp_path / "a.nc", **SETTINGS).close()
    assert "cannot be locked" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [tmp_path / "a.nc"]


def test_a_larger_size_adds_to_a_finished_file(tmp_path):
    dcilib.simulate(double, path=tmp_path / "a.nc", **SETTINGS).close()
    larger = dcilib.simulate(model := Counted(), path=tmp_path / "a.nc", **SETTINGS | {"size": 130})
    xr.testing.assert_identical(larger, dcilib.simulate(double, **SETTINGS | {"size": 130}))
    assert model.rows == 3 + 30


@pytest.mark.parametrize("name", ["notes.txt", "settings.json"])
def test_a_folder_of_the_users_is_left_alone(tmp_path, name):
    notes = tmp_path / "a.nc.partial" / name
    notes.parent.mkdir()
    notes.write_text("{}")
    with pytest.raises(InputError, match="in the way"):
        dcilib.simulate(double, path=tmp_path / "a.nc", **SETTINGS)
    assert notes.read_text() == "{}"


class Counted:
    """A model that counts its rows, and is out of order during some calls."""

    def __init__(self, model=double, outage=()):
        self.model, self.outage, self.rows, self.calls = model, outage, 0, 0

    def __call__(self, x):
        self.rows, self.calls = self.rows + len(x), self.calls + 1
        if self.calls in self.outage:
            raise OSError("no licence")
        return self.model(x)


def test_a_finished_call_is_not_paid_for_again(tmp_path, capsys):
    first, model = dcilib.simulate(double, path=tmp_path / "a.nc", **SETTINGS), Counted()
    xr.testing.assert_identical(dcilib.simulate(model, path=tmp_path / "a.nc", **SETTINGS), first)
    assert model.rows == 3
    assert "already holds these runs" in capsys.readouterr().err


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 2},
        {"size": 80},
        {"initial": [stats.norm(0, 2)]},
        {"initial": {"x": stats.norm()}, "model": lambda p: {"q": 2 * p["x"]}},
        {"attrs": {"mesh": 5}},
        {"model": lambda x: {"q": np.minimum(2 * x[:, 0], 3)}},
        {"model": lambda x: double(x) | {"r": x[:, 0]}},
    ],
)
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot replace an open file")
def test_another_call_replaces_a_finished_file_that_is_still_open(tmp_path, change):
    with dcilib.simulate(double, path=tmp_path / "a.nc", **SETTINGS):
        options = {"model": double, **SETTINGS, **change}
        xr.testing.assert_identical(
            dcilib.simulate(path=tmp_path / "a.nc", **options), dcilib.simulate(**options)
        )
        xr.testing.assert_identical(dcilib.read(tmp_path / "a.nc"), dcilib.simulate(**options))


def test_a_finished_random_model_is_used_again_unless_it_has_clearly_changed(tmp_path):
    generator = np.random.default_rng(0)

    def run(shift):
        return dcilib.simulate(
            lambda x: {"q": shift + generator.random(len(x))}, path=tmp_path / "a.nc", **SETTINGS
        )

    first = run(0).load()
    with pytest.warns(TrustWarning, match="the model is random"):
        xr.testing.assert_identical(run(0), first)
    assert run(100).q.min() > 100


def test_failed_runs_are_tried_again_after_an_outage(tmp_path):
    with pytest.warns(TrustWarning, match="failed on 20 of 100"):
        dcilib.simulate(Counted(outage=range(3, 25)), path=tmp_path / "a.nc", **SETTINGS)
    with pytest.warns(TrustWarning, match="failed on 20 of 100"):
        dcilib.simulate(double, path=tmp_path / "a.nc", retry=False, **SETTINGS)
    model = Counted()
    mended = dcilib.simulate(model, path=tmp_path / "a.nc", **SETTINGS)
    assert model.rows == 3 + 20  # the same model, and the failed runs
    xr.testing.assert_identical(mended, dcilib.simulate(double, **SETTINGS))
    assert list(tmp_path.iterdir()) == [tmp_path / "a.nc"]


@pytest.mark.filterwarnings("ignore::dcilib.TrustWarning")
def test_runs_that_fail_for_good_are_tried_again_only_on_request(tmp_path):
    def positive(x):
        return {"q": np.where(x[:, 0] > 0, x[:, 0], np.nan)}

    failed = dcilib.simulate(positive, path=tmp_path / "a.nc", **SETTINGS).failed_samples
    for retry, rows in [(None, 3 + 3), (True, 3 + failed)]:
        model = Counted(positive)
        assert (
            dcilib.simulate(model, path=tmp_path / "a.nc", retry=retry, **SETTINGS).failed_samples == failed
        )
        assert model.rows == rows


def test_resuming_during_an_outage_keeps_the_work(tmp_path):
    interrupt(tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"now fails.*no licence"):
        dcilib.simulate(Counted(outage=range(99)), path=tmp_path / "a.nc", **SETTINGS)
    assert len(list(tmp_path.glob("a.nc.partial/*.npz"))) == 3


def test_an_interrupted_call_without_a_path_says_where_its_runs_are():
    model = Counted()

    def stopped(x):
        if model.calls == 3:
            raise KeyboardInterrupt
        return model(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        dcilib.simulate(stopped, **SETTINGS)
    path, rest = Path(re.search("path='(.*)'", caught.value.__notes__[0])[1]), Counted()
    dcilib.simulate(rest, path=path, **SETTINGS).close()
    shutil.rmtree(path.parent)
    assert rest.rows == 1 + 70


def test_a_checkpoint_from_a_later_format_is_left_alone(tmp_path):
    interrupt(tmp_path / "a.nc")
    file = tmp_path / "a.nc.partial/settings.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"dcilib_checkpoint_format": 99}))
    with pytest.raises(InputError, match="A later dcilib"):
        dcilib.simulate(double, path=tmp_path / "a.nc", **SETTINGS)
