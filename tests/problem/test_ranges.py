"""Ranges, bounds on the weights, and correlated errors, each against a closed form or a plain SciPy
solver."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats

import dcilib
from dcilib import Between, InputError, Moments, Observations, TrustWarning

RANDOM = np.random.default_rng(0)
X, Y, Z = RANDOM.normal(size=(3, 4000))
RUNS = {
    "x": X,
    "y": 0.6 * X + 0.8 * Y,
    "skewed": np.exp(0.5 * Z),
    "kind": np.array(list("abc"))[(X > 0) + 1 * (Y > 0.5)],
}


def mean(result, values):
    return np.average(values, weights=result.r_value)


def entropy_pooling(features, low, high):
    """The dual with a multiplier for each end, by SciPy's bounded quasi-Newton method."""
    rows, ends = np.vstack([features, -np.array(features)]), np.append(low, -np.array(high))
    rows, ends = rows[np.isfinite(ends)], ends[np.isfinite(ends)]

    def dual(theta):
        return special.logsumexp(theta @ rows) - theta @ ends, rows @ special.softmax(theta @ rows) - ends

    options = {"ftol": 0, "gtol": 1e-11}
    theta = optimize.minimize(dual, 0 * ends, jac=True, bounds=[(0, None)] * len(ends), options=options).x
    return special.softmax(theta @ rows) * rows.shape[1]


@pytest.mark.parametrize("seed", range(12))
def test_ranges_of_means_bind_only_if_they_must(seed):
    random, names = np.random.default_rng(seed), ["x", "y", "skewed"]
    features = np.array([RUNS[name] for name in names])
    low = features.mean(axis=1) + random.uniform(-0.4, 0.2, 3)
    high = np.where(random.random(3) < 0.3, np.inf, low + random.uniform(0, 0.4, 3))
    result = dcilib.invert(
        RUNS, {name: Moments(Between(*ends)) for name, *ends in zip(names, low, high, strict=True)}
    )
    np.testing.assert_allclose(result.r_value, entropy_pooling(features, low, high), rtol=1e-4)


def test_a_range_that_holds_leaves_the_weights_alone_and_the_summary_says_which_bind():
    held = {"x": Moments(Between(high=0.5)), "skewed": Between(0), "kind": {"a": Between(0.1, 0.9)}}
    result = dcilib.invert(RUNS, held)
    np.testing.assert_allclose(result.r_value, 1, rtol=1e-12)
    assert "binds" not in str(dcilib.summary(result))
    notes = dcilib.summary(dcilib.invert(RUNS, held | {"y": Moments(Between(0.2))})).notes
    assert "The range for the mean of 'y' binds at its low end." in notes
    assert "The range for the mean of 'x' does not bind." in notes


def test_a_range_alone_drops_the_runs_outside_it():
    inside = (abs(X) <= 1) & (RUNS["skewed"] <= 2)
    result = dcilib.invert(RUNS, {"x": Between(-1, 1), "skewed": Between(high=2)})
    np.testing.assert_allclose(result.r_value, inside / inside.mean())
    counts = np.arange(100) % 10
    assert np.count_nonzero(dcilib.invert({"count": counts}, {"count": Between(2, 4)}).r_value) == 30


def test_a_range_for_each_label_and_within_a_subgroup():
    samples = xr.Dataset(
        {"head": (("sample", "sensor"), np.c_[X, Y]), "z": ("sample", Z)}, {"sensor": [3, 7]}
    )
    result = dcilib.invert(samples, {"head": Between([-1, 0], 2)})
    np.testing.assert_array_equal(result.r_value > 0, (X >= -1) & (Y >= 0) & (np.maximum(X, Y) <= 2))
    result = dcilib.invert(samples, {"head_3": Observations(Between(0), where={"z": slice(0, None)})})
    np.testing.assert_array_equal(result.r_value > 0, (X >= 0) | (Z < 0))
    bound, exact = (
        dcilib.invert(samples, {"head_3": Moments(each, where={"z": slice(0, None)})})
        for each in (Between(0.4), 0.4)
    )
    np.testing.assert_allclose(bound.r_value, exact.r_value, rtol=1e-6)


@pytest.mark.parametrize("ends", [(0, 0.7), (0.5, 2), (1.1, np.inf)])
def test_a_range_of_a_spread(ends):
    result = dcilib.invert(RUNS, {"x": Moments(0.1, std=Between(*ends))})
    expected = entropy_pooling([X, (X - 0.1) ** 2], [0.1, ends[0] ** 2], [0.1, ends[1] ** 2])
    np.testing.assert_allclose(result.r_value, expected, rtol=1e-4)


def test_a_range_of_a_share_beside_a_stated_one():
    result = dcilib.invert(RUNS, {"kind": {"a": Between(high=0.2), "c": 0.25}})
    expected = entropy_pooling([1.0 * (RUNS["kind"] == each) for each in "ac"], [-np.inf, 0.25], [0.2, 0.25])
    np.testing.assert_allclose(result.r_value, expected, rtol=1e-5)


def test_ranges_that_contradict_each_other():
    with pytest.warns(TrustWarning, match=r"Contradiction.*'x' and 'x \(2\)'"):
        dcilib.invert(
            RUNS, [("x", Moments(Between(0.3))), ("skewed", Moments(1)), ("x", Moments(Between(high=0.1)))]
        )
    with pytest.warns(TrustWarning, match="Contradiction"):
        dcilib.invert(RUNS, [("x", Between(0.3)), ("x", Between(high=0.1))])


@pytest.mark.parametrize("bounds", [(0.5, 2), (0, 1.8), (0.6, None)])
@pytest.mark.parametrize(
    "initial", [np.ones(4000), RANDOM.uniform(0.5, 1.5, 4000)], ids=["equal", "weighted"]
)
def test_bounded_raking(bounds, initial):
    """The weights are the initial ones times a clipped exponential, whose coefficients meet the targets."""
    design, wanted = np.array([X, *(RUNS["kind"] == each for each in "abc")]), [0.3, 0.28, 0.5, 0.22]
    initial = initial / initial.mean()

    def ratios(coefficients):
        return np.exp(coefficients @ design).clip(*bounds)

    solution = optimize.root(
        lambda each: design @ (initial * ratios(each)) / 4000 - wanted, np.zeros(4), tol=1e-12
    )
    targets = {"x": Moments(0.3), "kind": dict(zip("abc", wanted[1:], strict=True))}
    result = dcilib.invert(RUNS | {"r_value": initial}, targets, weight_bounds=bounds)
    assert np.isin(ratios(solution.x), bounds).mean() > 0.02
    np.testing.assert_allclose(result.r_value / initial, ratios(solution.x), rtol=1e-6)


def test_a_distribution_is_met_under_a_cap(ks_distance):
    target = stats.norm(0.5, 0.8)
    free, capped = (
        dcilib.invert(RUNS, {"x": target, "y": stats.norm(0, 0.9)}, method="dual", weight_bounds=each)
        for each in (None, (0, 3))
    )
    assert capped.r_value.max() < 3 + 1e-9 < free.r_value.max()
    assert ks_distance(capped, "x", target.cdf) < 0.02


@pytest.mark.parametrize(
    "target", [Moments(0.9), Between(0), stats.norm(1, 0.6)], ids=["mean", "range", "distribution"]
)
def test_bounds_that_no_weights_can_keep_are_named_as_the_cause(target):
    with pytest.warns(TrustWarning, match="^Bounds too tight.*Widen the bounds"):
        result = dcilib.invert(RUNS, {"x": target}, weight_bounds=(0.5, 1.5))
    assert 0.5 - 1e-9 <= result.r_value.min() <= result.r_value.max() <= 1.5 + 1e-9
    assert dcilib.summary(dcilib.invert(RUNS, {"x": target}, weight_bounds=(0, 20))).sound


def test_correlated_errors():
    covariance, wanted = np.array([[0.25, 0.2], [0.2, 0.3]]), np.array([0.5, -0.5])
    features = np.array([X, RUNS["skewed"] - 1])

    def gradient(theta):
        return features @ special.softmax(theta @ features) - wanted + covariance @ theta

    expected = special.softmax(optimize.root(gradient, [0, 0], tol=1e-13).x @ features) * 4000
    labelled = pd.DataFrame(covariance, ["x", "skewed"], ["x", "skewed"]).iloc[::-1, ::-1]
    for error in (covariance, covariance.tolist(), labelled):
        result = dcilib.invert(RUNS, {("x", "skewed"): Moments([0.5, 0.5], error=error)})
        np.testing.assert_allclose(result.r_value, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "target", "message"),
    [
        ("x", lambda: Between(2, 1), "is empty"),
        ("x", lambda: Between(), "at least one end"),
        ("x", lambda: Between("a"), "not a number"),
        ("x", lambda: Between(8, 9), "No sample of 'x' lies in"),
        ("x", lambda: Moments(Between(8, 9)), "lies outside the samples' range"),
        ("x", lambda: Moments(Between(0, 1), std=1), "needs a stated mean"),
        ("x", lambda: Moments(0, std=Between(high=0)), "positive standard deviation"),
        ("kind", lambda: {"a": Between(20, 40)}, "shares from 0 to 1"),
        (("x", "y"), lambda: Moments([0, 0], error=[[1, 2], [2, 1]]), "not symmetric and positive definite"),
        (("x", "y"), lambda: Moments([0, 0], error=np.eye(3)), "Give a 2 by 2 matrix"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(name, target, message):
    with pytest.raises(InputError, match=message):
        dcilib.invert(RUNS, {name: target()})


@pytest.mark.parametrize("bounds", [(1.2, 3), (0.2, 0.9), (-1, 2), 3, ("a", 2), (np.nan, 2)])
def test_bad_bounds(bounds):
    with pytest.raises(InputError, match="weight_bounds is"):
        dcilib.invert(RUNS, {"x": Moments(0.1)}, weight_bounds=bounds)


@pytest.mark.parametrize(
    "target", [Moments(0.8, n=30), RANDOM.normal(0.6, 0.6, 60)], ids=["trial", "observations"]
)
def test_bounds_may_not_quietly_spend_the_error_of_a_target(target):
    with pytest.warns(TrustWarning, match="^Bounds too tight"):
        dcilib.invert(RUNS, {"x": target}, weight_bounds=(0.5, 2))
    assert dcilib.summary(dcilib.invert(RUNS, {"x": target}, weight_bounds=(0, 8))).sound


def test_the_ends_of_a_range_hold_in_single_precision_and_may_be_open():
    values = np.resize(np.float32([0.1, 0.2, 0.3, 0.4]), 100)
    result = dcilib.invert({"a": values, "b": X[:100]}, {("a", "b"): Between([0.1, None], [0.3, 9])})
    assert np.count_nonzero(result.r_value) == 75


def test_a_mean_outside_a_range_is_a_contradiction():
    with pytest.warns(TrustWarning, match="^Contradiction"):
        dcilib.invert(RUNS, [("x", Between(0, 1)), ("x", Moments(2))])


def test_the_errors_follow_the_scatter_when_most_weights_lie_at_a_bound():
    random, found = np.random.default_rng(0), []
    for _ in range(60):
        x = random.normal(size=3000)
        result = dcilib.invert({"x": x, "up": x > 0}, {"x": Moments(0.55)}, weight_bounds=(0.3, 1.8))
        replicated = result.up.weighted(dcilib.replicates(result, 30, seed=0)).mean("sample").std()
        found.append([*dcilib.means(result).loc["up", ["mean", "standard_error"]], replicated])
    shares, stated, replicated = np.array(found).T
    assert [stated.mean(), replicated.mean()] == pytest.approx([shares.std()] * 2, rel=0.25)


def test_a_range_accounts_for_the_variance_that_it_removes():
    found = dcilib.summary(dcilib.invert(RUNS, {"x": Between(0.5, 1)})).from_data
    assert found[["x", "y", "skewed"]].tolist() == pytest.approx([0.98, 0.35, 0], abs=0.1)
