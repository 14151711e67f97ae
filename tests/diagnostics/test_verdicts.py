"""Answers that look right at first sight: each is either made right, or objected to."""

import numpy as np
import pytest
from scipy import stats

import dcilib

pytestmark = pytest.mark.filterwarnings("ignore::dcilib.TrustWarning")


def radius(points):
    return np.sqrt((points**2).sum(axis=0))


SHAPES = {
    "checkerboard": (2, lambda p: (abs(p).max(axis=0) < 1.4) & (np.floor(p / 0.7).sum(axis=0) % 2 == 0)),
    "ring": (2, lambda p: abs(radius(p) - 1.2) < 0.2),
    "octants": (3, lambda p: (p.prod(axis=0) > 0) & (radius(p) < 2.5)),
}


def shaped(shape, count, method):
    """The summary, and the weight outside the shape."""
    (dimension, inside), random = SHAPES[shape], np.random.default_rng(0)
    points, pool = random.normal(size=(dimension, 10_000)), random.normal(size=(dimension, 10 * count))
    names = tuple("xyz"[:dimension])
    observed = {names: pool[:, inside(pool)][:, :count].T}
    result = dcilib.invert(dict(zip(names, points, strict=True)), observed, method=method)
    return dcilib.summary(result), np.average(~inside(points), weights=result.r_value)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_dual_method_meets_a_joint_shape(shape):
    summary, astray = shaped(shape, 4000, "dual")
    assert summary.sound
    assert astray < 0.05


@pytest.mark.parametrize("shape", ["checkerboard", "ring"])
def test_a_shape_that_smoothing_blurs_is_objected_to(shape):
    summary, astray = shaped(shape, 4000, "iterative")
    assert astray > 0.08
    assert "joint shape" in summary.problems[-1]
    assert "method='dual'" in " ".join(summary.problems)


def test_a_shape_that_few_observations_cannot_outline():
    summary, astray = shaped("checkerboard", 400, "dual")
    assert astray > 0.08
    assert summary.problems[-1].startswith("Too few observations")


def test_rounded_pairs_are_no_shape(normal_samples, method):
    rounded = np.random.default_rng(0).normal(0.2, 0.8, (3000, 2)).round(1)
    assert dcilib.summary(dcilib.invert(normal_samples, {("x", "y"): rounded}, method=method)).sound


@pytest.mark.parametrize("atom", [0.0, 4000.0], ids=["at the edge", "inside"])
def test_an_atom(atom):
    random = np.random.default_rng(0)

    def draw(count, share):
        return np.where(random.random(count) < share, atom, random.gamma(1.2, 5000, count))

    samples, observed = {"q": draw(500, 0.25)}, {"q": draw(200, 0.7)}
    smoothed, dual = (dcilib.invert(samples, observed, method=method) for method in ("iterative", "dual"))
    assert "method='dual'" in " ".join(dcilib.summary(smoothed).problems)
    assert dcilib.summary(dual).sound
    share = np.average(samples["q"] == atom, weights=dual.r_value)
    assert share == pytest.approx(np.mean(observed["q"] == atom), abs=0.01)


@pytest.mark.parametrize("target", [stats.expon(), stats.expon().pdf], ids=["distribution", "density"])
def test_a_small_unreached_tail_counts_against_the_target_as_given(target):
    samples = {"q": np.random.default_rng(0).uniform(0, 4.1, 10_000)}
    summary = dcilib.summary(dcilib.invert(samples, {"q": target}, method="dual"))
    row, mean = summary.constraints.loc["q"], summary.means.loc["q"]
    assert summary.problems[0].startswith("Out of reach: 1.7%")
    assert row.variance_ratio == pytest.approx(mean["std"] ** 2, abs=0.005)
    assert row.mean_shift == pytest.approx(mean["mean"] - 1, abs=0.002)
    assert abs(mean["mean"] - 1) < 1.96 * mean.standard_error < 0.15


@pytest.mark.parametrize("sampled", [False, True])
def test_runs_that_another_constraint_rules_out_change_little(sampled):
    random = np.random.default_rng(1)
    wide, sharp = random.lognormal(0.7, 0.17, 60_000), random.normal(438, 16, 60_000)
    narrow = stats.norm(419, 0.4)
    targets = {"wide": stats.norm(1.8, 0.365), "sharp": narrow.rvs(2000, random) if sampled else narrow}
    near = abs(sharp - 419) < 2.5
    every, live = (
        dcilib.invert({"wide": wide[rows], "sharp": sharp[rows]}, targets, method="dual")
        for rows in (slice(None), near)
    )
    assert np.average(~near, weights=every.r_value) < 1e-4
    assert dcilib.effective_sample_size(every) == pytest.approx(dcilib.effective_sample_size(live), rel=0.2)
    assert dcilib.summary(every).problems[0].startswith("Out of reach")


def test_the_limit_is_that_of_a_fit(normal_samples):
    observed = np.random.default_rng(0).normal(0.5, 0.6, 500)
    row = dcilib.summary(dcilib.invert(normal_samples, {"x": observed}, method="dual")).constraints.loc["x"]
    assert row.misfit < row.limit < 0.6 * stats.kstwo(500).isf(0.001) + 0.005


def test_advice_suits_someone_with_no_model(normal_samples):
    result = dcilib.invert(normal_samples, dict.fromkeys("xyz", stats.norm(1.3, 0.2)), method="dual")
    assert "min_effective_size" in dcilib.summary(result).problems[0]


@pytest.mark.parametrize("seed", range(6))
def test_spreads_that_cannot_add_up_are_not_sound_even_on_few_samples(seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 3500))
    # The sum of these two has a standard deviation of at most 0.6.
    observed = {"x": stats.norm(0, 0.3), "y": stats.norm(0, 0.3), "s": stats.norm(0, 0.8)}
    summary = dcilib.summary(dcilib.invert({"x": x, "y": y, "s": x + y}, observed, method="dual"))
    assert not summary.constraints.loc["s", "met"]


@pytest.mark.parametrize("seed", range(8))
def test_a_pair_and_its_margin_from_two_experiments_keep_smooth_weights(seed):
    random = np.random.default_rng(seed)
    x, y = random.normal(size=(2, 5000))
    observed = {("x", "y"): random.normal(0.3, 0.8, (1000, 2)), "x": random.normal(0.3, 0.8, 1000)}
    result = dcilib.invert({"x": x, "y": y}, observed, method="dual")
    exact = (stats.norm(0.3, 0.8).pdf([x, y]) / stats.norm.pdf([x, y])).prod(axis=0)
    assert dcilib.summary(result).sound
    assert np.abs(result.r_value - exact / exact.mean()).mean() / 2 < 0.11


def outside_hole(values):
    return abs(values) > 0.15


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("names", [("q",), ("q", "z")], ids=["alone", "joint"])
def test_a_narrow_hole_between_long_tails_is_emptied(names, seed):
    random = np.random.default_rng(seed)
    samples, pool = ({"q": x * y, "z": z} for x, y, z in random.normal(size=(2, 3, 5000)))
    observed = {name: values[outside_hole(pool["q"])][:100] for name, values in pool.items()}
    result = dcilib.invert(samples, {names: observed}, method="dual")
    assert np.average(~outside_hole(samples["q"]), weights=result.r_value) < 0.08


def with_rare_label(rare_values):
    """Nine hundred common subjects and a few rare ones, whose samples lie near 0."""
    random = np.random.default_rng(0)
    samples = {"kind": np.repeat(["common", "rare"], [9900, 100]), "q": random.normal(size=10_000)}
    observed = {
        "kind": np.repeat(["common", "rare"], [900, len(rare_values)]),
        "q": np.append(random.normal(0.3, 0.8, 900), rare_values),
    }
    return dcilib.summary(dcilib.invert(samples, {("kind", "q"): observed}))


def test_a_rare_label_counts_for_its_share_of_what_is_unreached():
    summary = with_rare_label([0.5, 1.0, 6.0, 7.0])
    assert summary.sound
    assert summary.constraints["unreached"].item() == pytest.approx(2 / 904, abs=0.002)


def test_a_rare_label_with_many_observations_is_still_judged():
    assert not with_rare_label(np.linspace(0, 8, 15)).sound


@pytest.mark.parametrize("seed", range(8))
def test_a_spike_in_few_observations_is_met(seed):
    random = np.random.default_rng(seed)
    x, pool = random.normal(size=(2, 5000))
    kept = random.random(5000) < (1.1 + np.sin(12 * stats.norm.cdf(pool))) / 2.1
    result = dcilib.invert({"q": x**3}, {"q": pool[kept][:100] ** 3}, method="dual")
    assert dcilib.summary(result).sound


def test_a_small_experiment_does_not_loosen_the_fit_of_exact_distributions():
    random = np.random.default_rng(0)
    x, y, z = random.normal(size=(3, 20_000))
    exact = {"x": stats.norm(0.5, 0.6), "sum": stats.norm(0, 0.7)}
    observed = [*exact.items(), ("z", random.normal(size=300)), ("z", random.normal(size=300))]
    result = dcilib.invert({"x": x, "sum": x + y, "z": z}, observed, method="dual")
    np.testing.assert_allclose(dcilib.means(result, list(exact))["std"], [0.6, 0.7], rtol=0.02)


def test_a_pilot_cannot_overrule_a_large_study():
    for seed in range(4):
        random = np.random.default_rng(seed)
        a, e = random.normal(size=(2, 5000))
        runs = {"a": a, "p": np.exp(0.3 * (a + 0.1 * e)), "far": abs(a - 0.2) > 1.96 * 0.75}
        large, pilot = random.normal(0.2, 0.75, 3000), np.exp(0.3 * random.normal(0.2, 0.757, 15))
        summary = dcilib.summary(dcilib.invert(runs, {"a": large, "p": pilot}, method="dual"), "far")
        assert summary.sound
        assert summary.means.loc["far", "mean"] == pytest.approx(0.05, abs=0.012)


def test_many_small_experiments_keep_the_spread():
    random, spreads = np.random.default_rng(0), []
    for _ in range(4):
        trials = [("a", values) for values in random.normal(0.4, 0.7, (10, 20))]
        summary = dcilib.summary(dcilib.invert({"a": random.normal(size=3000)}, trials, method="dual"))
        assert summary.sound
        spreads.append(summary.means.loc["a", "std"])
    assert np.mean(spreads) == pytest.approx(0.7, abs=0.04)


def test_a_risk_that_no_subject_showed_is_not_known_to_be_zero(normal_samples):
    observed = stats.norm(0, 0.6).ppf(np.arange(0.5, 30) / 30)
    runs = normal_samples | {"risk": normal_samples["x"] > 1.5, "never": normal_samples["x"] > 9}
    table = dcilib.means(dcilib.invert(runs, {"x": observed}, method="dual"))
    assert 0.02 < table.loc["risk", "mean"] + 1.96 * table.loc["risk", "standard_error"] < 0.12
    assert 0 < table.loc["never", "standard_error"] < 1e-3
    labels = dcilib.means(dcilib.invert(runs, {"risk": np.zeros(30, bool)}, method="dual")).loc["risk"]
    assert 0.05 < labels["mean"] + 1.96 * labels.standard_error < 0.13


def test_heaped_observations_cost_no_runs(normal_samples):
    exact = np.random.default_rng(0).normal(0.5, 0.6, 1000)
    heaped = np.append(exact[:600], np.round(exact[600:] * 4) / 4)
    before, after = (dcilib.invert(normal_samples, {"x": each}, method="dual") for each in (exact, heaped))
    assert dcilib.effective_sample_size(after) == pytest.approx(
        dcilib.effective_sample_size(before), rel=0.03
    )


def test_an_exact_target_with_longer_tails_than_the_runs(method):
    runs, target = stats.norm.ppf(np.arange(0.5, 5000) / 5000), {"q": stats.norm(0, 1.4)}
    assert (
        dcilib.summary(dcilib.invert({"q": runs}, target, method=method))
        .problems[0]
        .startswith("Out of reach")
    )
    assert dcilib.summary(dcilib.invert({"q": 1.6 * runs}, target, method=method)).sound


@pytest.mark.parametrize(
    "target",
    [
        dcilib.Quantiles({0.5: 0.8, 0.95: 1.1}, n=30),
        dcilib.Quantiles({0.02: -500, 0.5: 0.5}, n=30),
        dcilib.Moments(0.95, std=0.3, n=20),
        dcilib.Moments(1.02, n=10),
    ],
)
def test_sampling_error_cannot_put_a_subject_past_a_wall(target):
    runs = np.random.default_rng(0).uniform(size=5000)
    assert dcilib.summary(dcilib.invert({"q": runs}, {"q": target})).problems[0].startswith("Out of reach")
    assert dcilib.summary(dcilib.invert({"q": np.sinh(16 * runs - 8)}, {"q": target})).constraints.met.all()


def test_the_runs_needed_follow_from_what_is_fitted():
    runs = {"q": stats.norm.ppf(np.arange(0.5, 25) / 25)}
    problem = dcilib.summary(dcilib.invert(runs, {"q": stats.norm(0.1, 0.9)}, method="dual")).problems[0]
    assert problem.startswith("Too few samples")
    assert "dcilib.Moments" in problem
    assert "min_effective_size" not in problem  # no trade could give more runs than there are
    assert dcilib.summary(dcilib.invert(runs, {"q": dcilib.Moments(0.1, std=0.9)})).sound


def test_with_no_method_the_dual_one_takes_over_where_it_must():
    random = np.random.default_rng(0)
    runs, observed = ({"q": random.normal(size=size).clip(0)} for size in (5000, 300))
    summary = dcilib.summary(dcilib.invert(runs, observed))
    assert (summary.sound, summary.method) == (True, "dual")
    assert "method='iterative'" in summary.notes[0]
    for option in ({"method": "iterative"}, {"max_epochs": 50}, {"kl_tol": 1e-4}, {"keep_iterations": True}):
        assert dcilib.invert(runs, observed, **option).method == "iterative"
