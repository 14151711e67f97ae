import contextlib

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dcilib
from dcilib import InputError, TrustWarning

SETTINGS = {
    "initial": {"a": stats.norm(), "b": stats.norm()},
    "observed": {"q": stats.norm(1, 0.5)},
    "budget": 300,
    "rounds": 2,
    "seed": 1,
    "chunk": 20,
}


class Model:
    """Counts its rows. It is interrupted at one of them, or out of order for some."""

    def __init__(self, stop=np.inf, outage=(), limit=np.inf):
        self.stop, self.outage, self.limit, self.rows = stop, outage, limit, 0

    def __call__(self, p):
        self.rows += np.size(p["a"])
        if self.rows > self.stop:
            raise KeyboardInterrupt
        if self.rows in self.outage or np.any(p["b"] > self.limit):
            raise OSError("no licence")
        return {"q": p["a"] + p["b"] ** 2 / 4}


@pytest.fixture(scope="module")
def unbroken():
    return dcilib.adapt(Model(), **SETTINGS)


def test_a_call_that_is_stopped_again_and_again_ends_as_if_it_had_not_been(tmp_path, unbroken):
    models = [Model(stop=2), Model(stop=60), Model(stop=120), Model()]
    for model in models[:-1]:
        with pytest.raises(KeyboardInterrupt):
            dcilib.adapt(model, path=tmp_path / "a.nc", **SETTINGS)
    xr.testing.assert_identical(dcilib.adapt(models[-1], path=tmp_path / "a.nc", **SETTINGS), unbroken)
    assert sum(model.rows for model in models) <= 300 + 3 * (20 + 1)
    assert list(tmp_path.iterdir()) == [tmp_path / "a.nc"]
    xr.testing.assert_equal(dcilib.read(tmp_path / "a.nc"), unbroken)


def test_a_finished_call_is_not_paid_for_again_but_another_is_run(tmp_path):
    options = SETTINGS | {"path": tmp_path / "a.nc", "seed": None, "rounds": 1, "budget": 400}
    # A later call without a seed takes that of the stored one.
    first, model = dcilib.adapt(Model(), **options | {"seed": 1}), Model()
    xr.testing.assert_equal(dcilib.adapt(model, **options), first)
    assert model.rows <= 3
    with pytest.raises(InputError, match="no variable 'typo'"):
        dcilib.adapt(Model(), **options | {"observed": {"typo": stats.norm()}})
    for mean, rows in [(1.05, 3), (0, 403)]:  # the runs still serve a target that has hardly moved
        model = Model()
        result = dcilib.adapt(model, **options | {"observed": {"q": stats.norm(mean, 0.5)}})
        assert dcilib.means(result, "q")["mean"].item() == pytest.approx(mean, abs=0.02)
        assert rows - 3 < model.rows <= rows


def test_other_settings_do_not_resume(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        dcilib.adapt(Model(stop=30), path=tmp_path / "a.nc", **SETTINGS)
    for change in {"rounds": 3}, {"seed": 2}, {"model": lambda p: {"q": p["a"]}}:
        with pytest.raises(InputError, match="Cannot resume"):
            dcilib.adapt(**{"model": Model(), "path": tmp_path / "a.nc", **SETTINGS, **change})


def test_failed_runs_are_tried_again_after_an_outage(tmp_path, unbroken):
    options = SETTINGS | {"path": tmp_path / "a.nc", "vectorized": False}
    with pytest.warns(TrustWarning, match="failed on 30 of 300"):
        dcilib.adapt(Model(outage=range(200, 230)), **options)
    model = Model()
    xr.testing.assert_allclose(dcilib.adapt(model, **options), unbroken)
    assert model.rows == 3 + 30


def test_an_outage_of_a_whole_round_stops_the_call_and_loses_nothing(tmp_path, unbroken):
    options = SETTINGS | {"path": tmp_path / "a.nc", "vectorized": False}
    with pytest.raises(InputError, match="every run of round 2"):
        dcilib.adapt(Model(outage=range(int((unbroken["round"] == 1).sum()) + 1, 999)), **options)
    xr.testing.assert_allclose(dcilib.adapt(Model(), **options), unbroken)


@pytest.mark.parametrize("limit", [1.0, 2.2])
def test_a_model_that_raises_stays_within_the_budget(limit):
    model = Model(limit=limit)
    with pytest.warns(TrustWarning, match="Failed runs"):
        result = dcilib.adapt(model, **SETTINGS | {"chunk": None, "budget": 400})
    assert model.rows == 400
    assert result.sizes["sample"] > 320
    np.testing.assert_array_equal(np.isnan(result.q), result.b > limit)


def test_processes_give_the_same_result(unbroken):
    result = dcilib.adapt(lambda p: {"q": p["a"] + p["b"] ** 2 / 4}, processes=2, **SETTINGS)
    xr.testing.assert_identical(result, unbroken)


@pytest.mark.parametrize("name", ["round-1.npz", "round-2.npz", "layout.nc", "settings.json", "4.npz"])
def test_a_damaged_file_is_named_and_made_again(tmp_path, capsys, unbroken, name):
    with pytest.raises(KeyboardInterrupt):
        dcilib.adapt(Model(stop=200), path=tmp_path / "a.nc", **SETTINGS)
    file, model = tmp_path / "a.nc.partial" / name, Model()
    file.write_bytes(file.read_bytes()[:100])
    xr.testing.assert_identical(dcilib.adapt(model, path=tmp_path / "a.nc", **SETTINGS), unbroken)
    assert model.rows <= 100 + 2 * 20 + 1
    assert f"{name} is damaged" in capsys.readouterr().err


def test_a_lost_plan_that_cannot_be_made_again_is_asked_for(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        dcilib.adapt(Model(stop=200), path=tmp_path / "a.nc", **SETTINGS)
    file, options = (
        tmp_path / "a.nc.partial/round-2.npz",
        SETTINGS | {"observed": {"q": stats.norm(1.1, 0.5)}},
    )
    copy = file.rename(tmp_path / "copy")
    with pytest.raises(InputError, match=r"round-2\.npz was lost, put back a copy"):
        dcilib.adapt(Model(), path=tmp_path / "a.nc", **options)
    copy.rename(file)
    assert dcilib.adapt(Model(), path=tmp_path / "a.nc", **options).sizes["sample"] == 300


@pytest.mark.parametrize("stop", [np.inf, 200], ids=["finished", "stopped"])
def test_a_larger_budget_goes_on_from_the_runs_so_far(tmp_path, unbroken, stop):
    first, second, options = Model(stop), Model(), SETTINGS | {"path": tmp_path / "a.nc"}
    with contextlib.suppress(KeyboardInterrupt):
        dcilib.adapt(first, **options)
    result = dcilib.adapt(second, **options | {"budget": 500})
    assert result.sizes["sample"] == 500
    assert first.rows + second.rows <= 500 + 20 + 3
    np.testing.assert_array_equal(result.q[:300], unbroken.q)
    assert dcilib.effective_sample_size(result) > 1.5 * dcilib.effective_sample_size(unbroken)
    xr.testing.assert_equal(dcilib.adapt(Model(stop=3), **options), result)  # a smaller one loses none
    assert list(tmp_path.iterdir()) == [tmp_path / "a.nc"]


def test_failed_runs_count_against_every_later_inversion(tmp_path):
    with pytest.warns(TrustWarning, match="Failed runs"):
        result = dcilib.adapt(Model(limit=1), path=tmp_path / "a.nc", **SETTINGS)
    as_released = result.copy()
    del as_released.attrs["sample_problems"]
    for samples in (result, dcilib.read(tmp_path / "a.nc"), as_released):
        for _ in range(2):
            with pytest.warns(TrustWarning, match="Failed runs"):
                samples = dcilib.invert(samples, SETTINGS["observed"], method="dual")
            assert sum("Failed runs" in each for each in dcilib.summary(samples).problems) == 1
