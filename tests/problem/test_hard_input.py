"""Input that trips other tools."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dcilib

X, Y, NOISE = np.random.default_rng(1).normal(size=(3, 3000))
SAMPLES = {"x": X, "y": Y, "sum": X + Y}
PAIRS = np.random.default_rng(2).normal(0.2, 0.8, (1000, 2))
OBSERVED = {("x", "y"): PAIRS, "sum": PAIRS.sum(axis=1)}
QUICK = settings(max_examples=6, deadline=None, derandomize=True, database=None)
both_methods = pytest.mark.parametrize("solver", ["iterative", "dual"])


def r_values(samples, method, observed=OBSERVED):
    return dcilib.invert(samples, observed, method=method).r_value.values


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


@both_methods
@QUICK
@given(seed=st.integers(0, 2**32))
def test_the_order_of_samples_does_not_matter(solver, seed):
    order = np.random.default_rng(seed).permutation(3000)
    assert_same(
        r_values({name: values[order] for name, values in SAMPLES.items()}, solver),
        r_values(SAMPLES, solver)[order],
    )


def assert_units_do_not_matter(method, scale, offset):
    samples = SAMPLES | {"x": X * scale + offset, "sum": (X + Y) * scale + offset}
    observed = {("x", "y"): PAIRS * [scale, 1] + [offset, 0], "sum": PAIRS.sum(axis=1) * scale + offset}
    assert_same(r_values(samples, method, observed), r_values(SAMPLES, method))


@both_methods
@QUICK
@given(power=st.floats(-12, 12), sign=st.sampled_from([-1, 1]), shift=st.floats(-1e4, 1e4))
def test_affine_changes_do_not_matter(solver, power, sign, shift):
    assert_units_do_not_matter(solver, sign * 10**power, shift * 10**power)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e9), (-1, 0)])
def test_extreme_units(method, scale, offset):
    assert_units_do_not_matter(method, scale, offset)


@both_methods
@QUICK
@given(power=st.floats(-300, 300))
def test_the_scale_of_the_weights_does_not_matter(solver, power):
    weights = np.exp(0.3 * NOISE)
    assert_same(
        r_values(SAMPLES | {"r_value": weights * 10**power}, solver),
        r_values(SAMPLES | {"r_value": weights}, solver),
    )


def test_integer_weights(method):
    weights = np.arange(3000, dtype=np.uint8) % 3 + 200
    assert_same(
        r_values(SAMPLES | {"r_value": weights}, method), r_values(SAMPLES | {"r_value": weights / 7}, method)
    )


def test_samples_of_zero_weight_take_no_part(method):
    kept = NOISE > -0.5
    found = r_values(SAMPLES | {"x": np.where(kept, X, np.nan), "r_value": kept}, method)
    assert not found[~kept].any()
    assert_same(
        found[kept] * kept.mean(), r_values({name: values[kept] for name, values in SAMPLES.items()}, method)
    )


def test_a_shuffled_index_stays_with_its_rows(method):
    table = pd.DataFrame(SAMPLES).sample(frac=1, random_state=0)
    result = dcilib.invert(table, OBSERVED, method=method)
    np.testing.assert_array_equal(result.x, table.x)
    assert_same(result.r_value.sortby("sample"), r_values(SAMPLES, method))
    columns = {"x": pd.Series(X), "y": table.y, "sum": table["sum"]}
    assert_same(r_values(columns, method), r_values(SAMPLES, method))


def test_labelled_observations_may_be_transposed(method):
    observed = OBSERVED | {("x", "y"): xr.DataArray(PAIRS.T, dims=("qoi", "sample"))}
    assert_same(r_values(SAMPLES, method, observed), r_values(SAMPLES, method))


@pytest.mark.parametrize("step", [0.1, 0.5, 1])
def test_rounded_observations_stand_for_their_steps(normal_samples, step):
    exact = 0.3 + 0.8 * NOISE
    result = dcilib.invert(normal_samples, {"x": np.round(exact / step) * step})
    np.testing.assert_allclose(
        dcilib.means(result, "x")[["mean", "std"]].values[0], [exact.mean(), exact.std()], atol=0.02
    )
    assert np.average(result.x > 1.2, weights=result.r_value) == pytest.approx(
        np.mean(exact > 1.2), abs=0.012
    )


def test_two_observations_warn(method):
    with pytest.warns(dcilib.TrustWarning, match="Too few observations.*'x'"):
        result = dcilib.invert(SAMPLES, {"x": [0.0, 0.5]}, method=method)
    assert np.average(X, weights=result.r_value) == pytest.approx(0.25, abs=0.05)


def test_heavy_tails_defeat_kernels_but_not_the_dual_method(ks_distance):
    samples, target = {"q": stats.cauchy.rvs(size=20_000, random_state=0)}, stats.cauchy(1, 0.5)
    with pytest.warns(dcilib.TrustWarning, match="method='dual'"):
        dcilib.invert(samples, {"q": target}, method="iterative")
    for observed in (target, target.rvs(20_000, random_state=1)):
        assert ks_distance(dcilib.invert(samples, {"q": observed}, method="dual"), "q", target.cdf) < 0.02


def test_a_duplicated_constraint_changes_little(method):
    observed = 0.5 + 0.6 * NOISE
    twice = dcilib.invert(SAMPLES, [("x", observed), ("x", observed)], method=method)
    assert twice.constraint.values.tolist() == ["x", "x (2)"]
    change = twice.r_value.values - r_values(SAMPLES, method, {"x": observed})
    assert abs(np.cumsum(change[np.argsort(X)])).max() / 3000 < 0.01  # of the distribution function


def spoiled(values, bad):
    return np.append(values[1:], bad)


@pytest.mark.parametrize(
    ("samples", "observed", "message"),
    [
        ({"x": spoiled(X, np.nan)}, {"x": Y}, "predicted 'x' is NaN in 1 of 3,000 places. Drop"),
        ({"x": spoiled(X, np.inf)}, {"x": Y}, "predicted 'x' is infinite"),
        ({"x": spoiled(X, 1e200)}, {"x": Y}, "Rescale"),
        ({"x": np.ma.masked_greater(X, 3)}, {"x": Y}, "predicted 'x' is NaN"),
        ({"x": X}, {"x": spoiled(Y, -np.inf)}, "observed 'x' is infinite"),
        ({"x": X}, {"x": [1.0, None, 2.0]}, "observed 'x' is NaN"),
        ({"x": np.ones(50)}, {"x": Y}, "predicted 'x' is constant"),
        ({"x": X}, {"x": [0.5]}, "observed 'x' is constant.*scipy.stats.norm"),
        ({"x": X}, {"x": []}, "no observations of 'x'"),
        ({"x": X}, {"x": ["a", "b"]}, "not real numbers"),
        ({"x": X}, {"x": Y + 100}, "'x' lie wholly outside"),
        ({"x": X}, {"x": stats.norm(100)}, "'x' lie wholly outside"),
        ({"x": X}, {"X ": Y}, "no variable 'X '.*Did you mean 'x'"),
        ({"x": X}, {"x": {"y": Y}}, "no variable 'x'.*observations"),
        ({"x": X}, {"x": {"x": Y, "r_value": Y}}, "weights of the observations .* negative"),
        ({"x": X}, {}, "no constraints"),
        ({"x": X}, Y, "must map names"),
        ({"x": X}, {0: Y}, "does not name"),
        ({"x": X}, {("x", "x"): PAIRS}, "twice"),
        ({"x": X}, {"x": lambda q: -np.ones(len(q))}, "negative"),
        ({"x": X}, {"x": lambda q: 1.0}, "returned the shape"),
        ({"x": PAIRS}, {"x": Y}, "one value for each sample"),
        ({"x": X, "y": Y[:5]}, {"x": Y}, "lengths"),
        ({"x": X, "divergence": X}, {"x": Y}, "name 'divergence'"),
        ({"x": X, "r_value": np.eye(1, 3000)[0]}, {"x": Y}, "collapsed"),
        ({"x": X, "r_value": 0 * X}, {"x": Y}, "are zero"),
        ({"x": X, "r_value": Y}, {"x": Y}, "negative"),
        ({"x": X, "r_value": spoiled(Y**2, np.nan)}, {"x": Y}, "'r_value' is NaN"),
        (SAMPLES, {("x", "y"): PAIRS.T}, "Transpose"),
        (SAMPLES, {("x", "y"): stats.norm()}, "dimension"),
        (SAMPLES, {tuple(map(str, range(13))): PAIRS}, "more than 12 QoI"),
        (PAIRS, {"x": Y}, "need names"),
        (xr.Dataset({"x": ("run", X)}), {"x": Y}, "no dimension 'sample'"),
        (xr.Dataset({"x": ("sample", np.broadcast_to(0.0, 10**8 + 1))}), {"x": Y}, "between 1 and"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(samples, observed, message, method):
    with pytest.raises(dcilib.InputError, match=message):
        dcilib.invert(samples, observed, method=method)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "x"},
        {"stopping": "x"},
        {"max_epochs": 0},
        {"kl_tol": -1},
        {"relative_tol": np.nan},
        {"method": "dual", "stopping": "paper"},
    ],
)
def test_bad_options(options):
    with pytest.raises(dcilib.InputError, match=list(options)[-1]):
        dcilib.invert(SAMPLES, OBSERVED, **options)


def test_a_direct_estimate_that_would_take_hours_is_refused():
    points = np.random.default_rng(0).normal(size=(3, 400_000))
    with pytest.raises(dcilib.InputError, match="method='dual'"):
        dcilib.invert(dict(zip("abc", points, strict=True)), {("a", "b", "c"): points[:, :100].T})
