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
