import numpy as np
import pytest
from scipy import stats

import dcilib
from dcilib import paper
from dcilib.models import gaussian


def test_the_linear_gaussian_closed_form():
    initial = stats.multivariate_normal(np.zeros(3), [[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]])
    maps = {"a": [1, 0, 0], "b": [1, 1, 0], "c": [0.5, 1, 1]}
    targets = {"a": stats.norm(0.5, 0.6), "b": stats.norm(0.2, 1), "c": stats.norm(-0.3, 1.1)}
    x = initial.rvs(200_000, random_state=0)
    result = dcilib.invert({name: x @ row for name, row in maps.items()}, targets, method="dual")
    exact = gaussian.i_projection(initial, [(maps[name], targets[name]) for name in maps])
    np.testing.assert_allclose(np.average(x, 0, result.r_value), exact.mean, atol=0.002)
    np.testing.assert_allclose(np.cov(x.T, aweights=result.r_value), exact.cov, atol=0.01)
    assert np.mean(abs(result.r_value - exact.pdf(x) / initial.pdf(x))) < 0.04


@pytest.mark.parametrize(
    "target",
    [
        stats.gamma(2, -1, 0.3),
        stats.expon(0, 0.4),
        stats.uniform(-0.5, 1.5),
        stats.beta(0.7, 0.7, -1, 2),
        stats.dgamma(12, 0, 0.1),
    ],
    ids=["skewed", "jump", "bounded", "poles", "two peaks"],
)
@pytest.mark.parametrize("sampled", [False, True])
def test_awkward_shapes(normal_samples, target, sampled, ks_distance):
    observed = target.rvs(20_000, random_state=0) if sampled else target
    result = dcilib.invert(normal_samples, {"x": observed, "y": stats.norm(0.2, 0.8)}, method="dual")
    assert ks_distance(result, "x", target.cdf) < 0.02
    low, high = target.support()
    # Observations cannot rule a run out, as a density can.
    assert result.r_value[(result.x < low - 0.05) | (result.x > high + 0.05)].sum() <= 0.1 * sampled


def test_a_ring(normal_samples):
    random = np.random.default_rng(0)
    ring = random.normal(1.5, 0.15, 5000) * np.exp(2j * np.pi * random.random(5000))
    result = dcilib.invert(
        normal_samples, {("x", "y"): np.column_stack([ring.real, ring.imag])}, method="dual"
    )
    radius = np.hypot(result.x, result.y)
    assert np.cov(radius, aweights=result.r_value) ** 0.5 == pytest.approx(0.15, abs=0.02)


def test_collinear_qoi_recover_the_data_generating_distribution(ks_distance):
    initial, observed = paper.linear_samples(20_000)
    result = dcilib.invert(initial, {("Q1", "Q2", "Q3"): observed}, method="dual")
    assert ks_distance(result, "lambda1", stats.beta(3, 9).cdf) < 0.03
    assert ks_distance(result, "lambda2", stats.beta(8, 2).cdf) < 0.03


@pytest.mark.parametrize("constraints", [paper.SEPARATE, paper.PAIRED], ids=["separate", "paired"])
def test_darcy_variances_and_order(darcy_sets, constraints):
    initial, observed = darcy_sets
    with pytest.warns(dcilib.TrustWarning, match="Too few samples"):
        forward, backward = [
            dcilib.invert(initial, dict.fromkeys(order, observed), method="dual")
            for order in (constraints, constraints[::-1])
        ]
    for name in paper.SEPARATE:
        assert forward[name].weighted(forward.r_value).var() / observed[name].var() == pytest.approx(
            1, abs=0.03
        )
    np.testing.assert_allclose(forward.r_value, backward.r_value, atol=1e-6)


def test_too_few_steps_are_reported(normal_samples):
    with pytest.warns(dcilib.TrustWarning, match="Raise max_epochs"):
        result = dcilib.invert(normal_samples, {"x": stats.norm(1, 0.3)}, method="dual", max_epochs=1)
    assert result.stop_reason == "max_epochs"


@pytest.mark.parametrize("seed", range(3))
def test_two_nearly_equal_outputs_still_tell_the_parameters_apart(seed):
    # Q1 and Q2 have a correlation of 0.96. They are linear, so their means fix those of the parameters.
    initial, generating = dcilib.paper.linear_samples(2000, seed)
    result = dcilib.invert(initial, {"Q1": generating.Q1, "Q2": generating.Q2}, method="dual")
    for name in ("lambda1", "lambda2"):
        found = np.average(result[name], weights=result.r_value)
        assert found == pytest.approx(float(generating[name].mean()), abs=0.005)
