"""The weights are exact whatever the regression learns, and half of the runs count where it learns."""

import numpy as np
import pytest
from scipy import stats

import dcilib
from dcilib.models import curved

TARGET = stats.norm(1.5, 0.4)


def brute_force(model, dimension, target, functions):
    """Means under r = observed density / predicted density, with the latter from a histogram of 2e6 runs."""
    x = np.random.default_rng(1).standard_normal((2_000_000, dimension))
    q = model(x)["q"]
    edges = target.ppf(np.linspace(0, 1, 101))
    bins = edges.searchsorted(q) - 1
    return np.average(functions(x), axis=0, weights=1 / np.bincount(bins)[bins])


def z_scores(result, functions, truth):
    table = dcilib.means(result.assign(f=(("sample", "function"), functions(result.parameters.values))), "f")
    return (table["mean"] - truth) / table.standard_error


def rough(x):
    return {"q": x[:, 0] + (1 + np.tanh(x[:, 1])) * np.sin(500 * x[:, 1] * x[:, 2])}


def noisy(x, random=np.random.default_rng(2)):  # noqa: B008
    return {"q": x[:, 0] * x[:, 1] + np.exp(x[:, 2] / 2) * random.normal(0, 0.7, len(x))}


def smooth(x):
    return {"q": np.exp(x[:, 0] / 2) * x[:, 1] + x[:, 2] ** 2 / 2}


@pytest.mark.parametrize("model", [rough, noisy, smooth])
def test_against_brute_force(model):
    def functions(x):
        return np.hstack([x, x**2, x[:, :1] * x[:, 1:]])

    truth = brute_force(model, 3, TARGET, functions)
    result = dcilib.adapt(model, [stats.norm()] * 3, {"q": TARGET}, budget=4000, rounds=2, seed=0, chunk=500)
    assert dcilib.summary(result).sound
    assert abs(z_scores(result, functions, truth)).max() < 3.5
    # The control: without their importance weights the same runs give another answer.
    unweighted = dcilib.invert(result[["parameters", "q"]], {"q": TARGET}, method="dual")
    assert abs(z_scores(unweighted, functions, truth)).max() > 5 or model is smooth


def test_two_distant_clusters_get_their_shares():
    # At each value q, the clusters at 0.1 + q and 0.1 - q share its mass as exp(-0.1 q) to exp(0.1 q).
    target = stats.norm(4.5, 0.2)
    found = []
    for seed in range(20, 26):
        result = dcilib.adapt(
            lambda x: {"q": abs(x[:, 0] - 0.1)},
            [stats.norm()] * 5,
            {"q": target},
            budget=2000,
            rounds=3,
            seed=seed,
        )
        found.append(np.average(result.parameters[:, 0] > 0, weights=result.r_value))
    share = target.expect(lambda q: 1 / (1 + np.exp(0.2 * q)), lb=3, ub=6)
    # One result has about 1,000 effective runs, and so a standard error of 0.015.
    assert found == pytest.approx([share] * 6, abs=0.06)
    assert np.mean(found) == pytest.approx(share, abs=0.02)


def test_a_cluster_that_only_the_last_round_touches_is_not_called_sound():
    def hinge(x):
        return {"q": np.maximum(x[:, 0], -4 * (x[:, 0] + 2.2))}

    with pytest.warns(dcilib.TrustWarning):
        result = dcilib.adapt(
            hinge, [stats.norm()] * 2, {"q": stats.norm(3.5, 0.15)}, budget=400, rounds=2, seed=0
        )
    assert not dcilib.summary(result).sound


@pytest.mark.parametrize("name", ["ring", "two clusters", "epidemic"])
def test_half_of_the_runs_count_on_curved_problems(name):
    result = dcilib.adapt(*curved.PROBLEMS[name], budget=1000, rounds=2, seed=0, chunk=250)
    assert dcilib.summary(result).sound
    assert dcilib.effective_sample_size(result) > 500
