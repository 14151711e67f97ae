"""Rounded observations give the answer of the exact ones."""

import numpy as np
import pytest
from scipy import stats

import dcilib

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=10_000)


@pytest.mark.parametrize("noise", [0, 0.05, 0.3])
def test_rounding_adds_no_variance(noise):
    measured = np.round(np.random.default_rng(1).normal(0, np.hypot(0.7, noise), 6000))
    result = dcilib.invert({"x": X}, {"x": dcilib.Observations(measured, noise=noise or None)}, method="dual")
    assert np.average(X**2, weights=result.r_value) == pytest.approx(0.49, abs=0.03)


@pytest.mark.parametrize("digits", [1, 2])
def test_significant_digits_have_a_step_for_each_power_of_ten(digits):
    truth, runs = stats.lognorm(0.7, scale=10), 10 * np.exp(X)
    observed = [float(f"{value:.{digits}g}") for value in truth.rvs(3000, random_state=0)]
    result = dcilib.invert({"size": runs}, {"size": observed}, method="dual")
    limits = np.array([4.2, 12, 15, 18, 28])
    shares = np.average(runs > limits[:, None], axis=1, weights=result.r_value)
    assert shares == pytest.approx(truth.sf(limits), abs=0.03)


def test_differences_of_rounded_numbers_are_rounded_too():
    random = np.random.default_rng(0)
    before = np.round(random.uniform(5, 30, 6000), 1)
    change = np.round(before + random.normal(0, 0.07, 6000), 1) - before
    result = dcilib.invert({"x": X / 10}, {"x": change}, method="dual")
    assert np.average(X**2, weights=result.r_value) == pytest.approx(0.49, abs=0.03)


def fitted(runs, observed):
    return dcilib.invert(runs, observed, method="dual").r_value.values


@pytest.mark.parametrize(
    ("runs", "recorded"),
    [
        (X, lambda x: np.round((np.round(x * 1.8 + 0.2) - 0.2) / 1.8, 1)),
        (np.round(X, 1), np.round),
        (X, lambda x: dcilib.Observations(np.arange(-3, 3.1, 0.5), weights=frequencies(x), n=len(x))),
    ],
    ids=["converted units", "runs rounded more finely", "a table of frequencies"],
)
def test_other_ways_of_rounding_cost_no_runs(runs, recorded):
    weights = fitted({"x": runs}, {"x": recorded(np.random.default_rng(1).normal(0, 0.7, 4000))})
    assert np.average(runs**2, weights=weights) == pytest.approx(0.49, abs=0.04)
    assert len(X) / np.mean(weights**2) > 8000  # exact values would keep 8,600


def frequencies(values):
    return np.histogram(values, np.arange(-3.25, 3.3, 0.5))[0]


@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1), (0, 1e60), (0, 1e-60)])
def test_units_make_no_difference(offset, unit):
    observed = np.round(np.random.default_rng(1).normal(0, 0.7, 1000))
    weights = fitted({"x": offset + unit * X}, {"x": offset + unit * observed})
    np.testing.assert_allclose(weights, fitted({"x": X}, {"x": observed}), atol=0.02)


def test_the_step_at_a_wall_is_half_a_step():
    runs, truth = RANDOM.exponential(3, 10_000), stats.expon(0, 1.5)
    weights = fitted({"x": runs}, {"x": np.round(truth.rvs(2000, random_state=0))})
    assert np.average(runs < truth.ppf(0.05), weights=weights) == pytest.approx(0.05, abs=0.015)


def test_rounded_pairs_keep_their_covariance():
    a, b = np.random.default_rng(1).normal(0, 1.4, (2, 5000))
    pairs = np.random.default_rng(2).multivariate_normal([0, 0], [[0.49, 0.45], [0.45, 0.64]], 2000)
    weights = fitted({"a": a, "b": b}, {("a", "b"): np.round(pairs)})
    assert np.cov(a, b, aweights=weights)[0, 1] == pytest.approx(0.45, abs=0.04)


def test_small_studies_of_a_few_values_each_agree():
    studies = [("x", each) for each in np.round(np.random.default_rng(0).normal(0.3, 0.7, (10, 15)))]
    assert dcilib.summary(dcilib.invert({"x": 1.3 * X[:4000]}, studies, method="dual")).sound
