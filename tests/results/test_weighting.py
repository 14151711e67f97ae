"""What the stored fit gives: replicates, weights for new runs, and the share of a variance that data
decide."""

import numpy as np
import pytest
from scipy import stats

import dcilib
from dcilib import Between, InputError, Moments, Observations, Quantiles

RANDOM = np.random.default_rng(0)


def runs(count, random=RANDOM):
    x, y, z = random.normal(size=(3, count))
    return {"x": x, "y": y, "z": z, "sum": x + y, "arm": np.where(z > 0, "a", "b")}


RUNS = runs(5000)
RING = RANDOM.normal(1.2, 0.08, 3000) * np.exp(2j * np.pi * RANDOM.random(3000))
PROBLEMS = {
    "observations": ({"x": RANDOM.gamma(4, 0.3, 300) - 1, "sum": stats.norm(0, 1.1)}, {}),
    "a density with ends": ({"x": stats.uniform(-1, 2.5)}, {}),
    "a joint shape": ({("x", "y"): np.c_[RING.real, RING.imag]}, {}),
    "noise": ({"x": Observations(RANDOM.normal(0.3, 0.8, 800), noise=0.4)}, {}),
    "subgroups": (
        [
            ("x", Moments(0.4, std=0.7, n=50, where={"arm": "a"})),
            ("y", Quantiles({0.3: 0}, where={"z": slice(-1, 1)})),
        ],
        {},
    ),
    "labels": ({("arm", "x"): runs(400)}, {}),
    "ranges": ({"x": Between(-1, 2), "y": Moments(Between(0.2)), "arm": {"a": 0.4}}, {}),
    "bounds": ({"x": Moments(0.4, n=100)}, {"weight_bounds": (0.5, 2)}),
}


@pytest.fixture(scope="module", params=PROBLEMS)
def stored(request, tmp_path_factory):
    targets, options = PROBLEMS[request.param]
    path = tmp_path_factory.mktemp("results") / "result.nc"
    dcilib.write(dcilib.invert(RUNS, targets, method="dual", **options), path)
    return dcilib.read(path)


def test_the_stored_ratio_gives_the_weights_again_on_any_of_the_runs(stored):
    for rows in (slice(None), slice(7, 8), slice(None, None, -3)):
        found = dcilib.reweight(stored, {name: values[rows] for name, values in RUNS.items()})
        np.testing.assert_allclose(found.r_value, stored.r_value[rows], rtol=1e-7, atol=1e-12)
    assert dcilib.reweight(stored, runs(20_000)).r_value.mean() == pytest.approx(1, abs=0.06)


def test_replicates_give_the_errors_of_the_means(stored):
    weights, names = dcilib.replicates(stored, 400, seed=0), ["x", "y", "z", "sum"]
    assert weights.dims == ("replicate", "sample")
    assert weights.min() >= 0
    np.testing.assert_allclose(weights.mean("sample"), 1)
    found = stored[names].weighted(weights).mean("sample").std("replicate").to_dataarray()
    np.testing.assert_allclose(found, dcilib.means(stored, names).standard_error, rtol=0.2, atol=3e-3)


def test_the_error_of_a_median_and_of_a_contrast(method):
    result = dcilib.invert(RUNS, {"x": stats.norm(0.3, 0.8).ppf(np.arange(0.5, 400) / 400)}, method=method)
    weights = dcilib.replicates(result, 300, seed=0)
    medians = result.x.weighted(weights).quantile(0.5, dim="sample")
    assert medians.std() == pytest.approx(0.8 * (np.pi / 2 / 400) ** 0.5, rel=0.2)
    a, b = (result.y.weighted(weights * (result.arm == arm)).mean("sample") for arm in "ab")
    assert (a - b).std() == pytest.approx(2 / dcilib.effective_sample_size(result) ** 0.5, rel=0.15)
    assert weights.identical(dcilib.replicates(result, 300, seed=0))


def test_new_runs_keep_their_initial_weights():
    initial = np.exp(0.3 * RUNS["y"])
    result = dcilib.invert(RUNS | {"r_value": initial}, {"x": Moments(0.5)})
    for samples in (RUNS | {"r_value": 7 * initial}, result):
        np.testing.assert_allclose(dcilib.reweight(result, samples).r_value, result.r_value)


def test_refusals_and_their_remedies():
    targets = {"x": stats.norm(0.3, 0.8), "arm": {"a": 0.4}}
    with pytest.raises(InputError, match="method='dual'"):
        dcilib.reweight(dcilib.invert(RUNS, targets), RUNS)
    result = dcilib.invert(RUNS, targets, method="dual")
    assert dcilib.reweight(result, {"x": [0.0], "arm": ["a"]}).r_value > 0
    with pytest.raises(InputError, match="no variable 'arm'"):
        dcilib.reweight(result, {"x": [0.0]})
    with pytest.raises(InputError, match="label 'c', which none"):
        dcilib.reweight(result, {"x": [0.0], "arm": ["c"]})
    with pytest.raises(InputError, match="'x' is NaN"):
        dcilib.reweight(result, {"x": [np.nan], "arm": ["a"]})
    with pytest.raises(InputError, match="select from the replicates"):
        dcilib.replicates(result.isel(sample=slice(100)))
    with pytest.raises(InputError, match="newer dcilib"):
        dcilib.reweight(result.assign_attrs(fitted='{"format": 99}'), RUNS)


def test_the_share_of_a_variance_that_the_data_decide(method):
    summary = dcilib.summary(dcilib.invert(RUNS, {"x": stats.norm(0.5, 0.6)}, method=method))
    np.testing.assert_allclose(summary.from_data[["x", "sum", "y"]], [1, 0.36 / 1.36, 0], atol=0.03)
    assert "say almost nothing of 'y', 'z'" in str(summary)


@pytest.mark.parametrize("kind", [bool, int, float])
def test_a_risk_that_no_run_shows_is_not_ruled_out(kind):
    result = dcilib.invert({"x": RUNS["x"][:40], "risk": np.zeros(40, kind)}, {"x": Moments(0.1)})
    assert 1.96 * dcilib.means(result).loc["risk", "standard_error"] == pytest.approx(3 / 40, rel=0.2)
