"""Moments, quantiles, and what is known of how a target was observed."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import dcilib
from dcilib import InputError, Moments, Observations, Quantiles, TrustWarning

RANDOM = np.random.default_rng(0)
X, Y, Z = RANDOM.normal(size=(3, 20_000))
RUNS = {
    "x": X,
    "y": Y,
    "skewed": np.exp(0.5 * (X + Z)),
    "flag": Y + Z > 0.5,
    "arm": np.where(Z > 0, "a", "b"),
}


def mean(result, values, rows=slice(None)):
    return np.average(np.asarray(values, float)[rows], weights=result.r_value.values[rows])


def spread(result, values, rows=slice(None)):
    return mean(result, (values - mean(result, values, rows)) ** 2, rows) ** 0.5


@pytest.mark.parametrize("count", [3000, 250_000], ids=["few", "enough for a pilot"])
def test_means_alone_are_entropy_balancing(count):
    random = np.random.default_rng(1)
    x, y, initial = random.normal(size=count), random.gamma(2, size=count), random.uniform(0.5, 2, count)
    values, wanted = np.array([x, 1e4 + 50 * y, x + y > 2]), np.array([0.3, 10_085, 0.5])
    scaled = (values - wanted[:, None]) / values.std(axis=1, keepdims=True)

    def weights(theta):
        return special.softmax(np.log(initial) + theta @ scaled)

    theta = optimize.root(lambda theta: scaled @ weights(theta), np.zeros(3), tol=1e-13).x
    samples = dict(zip("abc", values, strict=True)) | {"r_value": initial}
    result = dcilib.invert(samples, dict(zip("abc", map(Moments, wanted), strict=True)))
    assert (result.method, result.stop_reason) == ("dual", "converged")
    np.testing.assert_allclose(values @ result.r_value.values / count, wanted, rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.r_value / count, weights(theta), rtol=1e-7)


def test_a_mean_on_the_edge_of_its_range_and_many_means_at_once():
    many = {f"q{k}": values for k, values in enumerate(RANDOM.normal(size=(15, len(X))))}
    result = dcilib.invert(RUNS | many, {"flag": Moments(0), tuple(many): Moments([0.1] * 15)})
    assert not result.r_value[RUNS["flag"]].any()
    np.testing.assert_allclose(dcilib.means(result, list(many))["mean"], 0.1, rtol=0, atol=1e-8)


def test_a_mean_and_a_spread_tilt_a_normal_into_a_normal(ks_distance):
    result = dcilib.invert(RUNS, {"x": Moments(0.5, std=0.6)})
    assert ks_distance(result, "x", stats.norm(0.5, 0.6).cdf) < 0.01


def test_exact_targets_stay_exact_beside_distributions():
    targets = {
        ("x", "y"): Moments([0.2, -0.1], std=[0.8, 0.9], correlation=0.3),
        "skewed": RANDOM.lognormal(0.1, 0.6, 200),
        "flag": {True: 0.3},
        "z": Quantiles({0.1: -1, 0.9: 1.1}),
    }
    result = dcilib.invert(RUNS | {"z": Z}, targets)
    found = [
        mean(result, X),
        spread(result, Y),
        mean(result, (X - 0.2) * (Y + 0.1)),
        mean(result, RUNS["flag"]),
    ]
    np.testing.assert_allclose(
        [*found, mean(result, Z < 1.1)], [0.2, 0.9, 0.216, 0.3, 0.9], rtol=0, atol=1e-8
    )


def test_quantiles_rescale_the_stretches_between_them():
    result = dcilib.invert(RUNS, {"skewed": Quantiles({0.95: 3, 0.05: 0.5, 0.5: 1.2})})
    stretch = np.searchsorted([0.5, 1.2, 3], RUNS["skewed"])
    expected = np.array([0.05, 0.45, 0.45, 0.05]) / np.bincount(stretch) * len(X)
    np.testing.assert_allclose(result.r_value, expected[stretch], rtol=1e-7)


def test_quantiles_at_values_that_many_samples_share():
    rain, days = np.maximum(X, 0), np.round(3 * Y)
    unchanged = dcilib.invert({"rain": rain}, {"rain": Quantiles({0.1: 0, 0.4: 0})})
    np.testing.assert_allclose(unchanged.r_value, 1, atol=1e-8)
    wanted = {"rain": {0.25: 0, 0.7: 0, 0.9: 1}, "days": {0.5: 1, 0.75: 2}}
    result = dcilib.invert(
        {"rain": rain, "days": days}, {name: Quantiles(each) for name, each in wanted.items()}
    )
    for name, each in wanted.items():
        found = np.quantile(result[name], list(each), weights=result.r_value, method="inverted_cdf")
        np.testing.assert_allclose(found, list(each.values()), atol=0.002)


@pytest.mark.parametrize("target", [Moments(1, error=0.5), Moments(1, n=4)], ids=["error", "n"])
def test_an_error_bar_is_weighed_against_the_initial_distribution(target):
    # For a normal, shift^2 / 2 + ((shift - 1) / 0.5)^2 / 2 is least at 0.8, and the spread stays.
    x = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    table = dcilib.means(dcilib.invert({"x": x}, {"x": target})).loc["x"]
    assert (table["mean"], table["std"]) == pytest.approx((0.8, 1), abs=0.002)
    assert table.standard_error == pytest.approx(0.45, abs=0.06)


def test_an_error_bar_on_a_quantile():
    exact, loose = (dcilib.invert(RUNS, {"x": Quantiles({0.5: 0.5}, error=error)}) for error in (1e-3, 1))
    assert mean(exact, X < 0.5) == pytest.approx(0.5, abs=1e-3)
    assert 0.52 < mean(loose, X < 0.5) < np.mean(X < 0.5)


def test_a_trial_size_enters_the_standard_error():
    for name, target, expected in [
        ("x", Moments(0.2, std=0.7, n=50), 0.7 / 50**0.5),
        ("x", Observations(stats.norm(0.2, 0.7), n=50), 0.7 / 50**0.5),
        ("flag", Observations({True: 0.14}, n=120), (0.14 * 0.86 / 120) ** 0.5),
    ]:
        table = dcilib.means(dcilib.invert(RUNS, {name: target}), name)
        assert table.standard_error.item() == pytest.approx(expected, rel=0.06)


@pytest.mark.filterwarnings("ignore::dcilib.TrustWarning")
@pytest.mark.parametrize(
    "stated",
    [
        lambda arm: Moments(arm.mean(), arm.std(ddof=1), n=30),
        lambda arm: Observations(stats.norm(arm.mean(), arm.std(ddof=1)), n=30),
        lambda arm: arm,
    ],
    ids=["moments", "distribution", "raw"],
)
def test_two_arms_contradict_each_other_only_if_they_differ(stated):
    for seed in range(6):
        a, b = np.random.default_rng(seed).normal(0.1, 0.6, (2, 30))
        same, apart = (
            dcilib.invert({"x": X[:4000]}, [("x", stated(a)), ("x", stated(other))], method="dual")
            for other in (b, b + 1.2)
        )
        assert dcilib.summary(same).sound
        assert mean(same, X[:4000]) == pytest.approx((a.mean() + b.mean()) / 2, abs=0.6 / 60**0.5)
        assert dcilib.summary(apart).problems[0].startswith("Contradiction")


@pytest.mark.parametrize(
    "draw",
    [
        lambda random, n: random.normal(0.5, 0.5, n),
        lambda random, n: random.lognormal(0, 0.45, n) - 1,
        lambda random, n: random.normal(random.choice([-0.5, 0.5], n), 0.25),
    ],
    ids=["normal", "skewed", "two peaks"],
)
def test_noise_as_large_as_the_signal(draw, ks_distance):
    truth, distances = draw(np.random.default_rng(99), 200_000), []
    for seed in range(8):
        random = np.random.default_rng(seed)
        measured = draw(random, 5000) + random.normal(0, truth.std(), 5000)
        result = dcilib.invert({"q": 2 * X}, {"q": Observations(measured, noise=truth.std())})
        assert spread(result, 2 * X) == pytest.approx(truth.std(), rel=0.05)
        distances.append(ks_distance(result, "q", stats.ecdf(truth).cdf.evaluate))
    assert np.mean(distances) < 0.05


def test_each_qoi_has_its_own_noise():
    random, biased = np.random.default_rng(2), stats.laplace(0.3, 0.3)
    covariance = np.array([[0.36, 0.2], [0.2, 0.49]])
    measured = random.multivariate_normal([0.2, -0.1], covariance, 5000)
    measured += np.column_stack([random.normal(0, 0.5, 5000), biased.rvs(5000, random)])
    result = dcilib.invert(RUNS, {("x", "y"): Observations(measured, noise=[0.5, biased])})
    np.testing.assert_allclose([mean(result, X), mean(result, Y)], [0.2, -0.1], atol=0.04)
    np.testing.assert_allclose(np.cov(X, Y, aweights=result.r_value), covariance, atol=0.04)


def test_each_observation_has_its_own_noise():
    random = np.random.default_rng(3)
    sizes = random.uniform(0.1, 0.8, 4000)
    result = dcilib.invert(RUNS, {"x": Observations(random.normal(0, np.hypot(0.5, sizes)), noise=sizes)})
    assert spread(result, X) == pytest.approx(0.5, rel=0.05)


def test_weighted_observations_count_as_their_effective_number(method):
    random = np.random.default_rng(4)
    values = random.normal(0, 0.8, 400)
    weights = np.exp(0.6 * values)
    effective = weights.sum() ** 2 / (weights**2).sum()
    table = pd.DataFrame({"x": values, "r_value": weights})
    forms = [
        Observations(values, weights=weights),
        table,
        Observations(table[["x"]], weights=table.r_value[::-1]),
    ]
    for target in forms:
        summary = dcilib.summary(dcilib.invert(RUNS, {"x": target}, method=method), "x")
        assert summary.constraints.observations.item() == pytest.approx(effective)
        assert summary.means["mean"].item() == pytest.approx(np.average(values, weights=weights), abs=0.02)
        assert summary.means.standard_error.item() == pytest.approx(0.8 / effective**0.5, rel=0.2)


def test_a_subgroup_is_tilted_alone_and_its_share_stays_free():
    in_a = RUNS["arm"] == "a"
    result = dcilib.invert(RUNS, {"x": Moments(0.6, std=0.7, where={"arm": "a"})})
    assert (mean(result, X, in_a), spread(result, X, in_a)) == pytest.approx((0.6, 0.7), abs=1e-8)
    assert np.ptp(result.r_value.values[~in_a]) < 1e-9
    divergence = (0.7**2 + 0.6**2 - 1) / 2 - np.log(0.7)
    assert mean(result, in_a) == pytest.approx(special.expit(-divergence), abs=0.01)
    assert result.constraint.values.tolist() == ["x where arm=a"]


def test_every_kind_of_target_within_subgroups(ks_distance):
    high, in_b = Y >= 0, RUNS["arm"] == "b"
    targets = [
        ("x", Observations(stats.norm(0.4, 0.6), where={"arm": ["b"], "y": slice(0, None)})),
        ("skewed", Quantiles({0.5: 1.2}, where={"arm": "a"})),
        ("flag", Observations({True: 0.2}, where={"arm": "b"})),
        ("arm", {"a": 0.5}),
    ]
    result = dcilib.invert(RUNS, targets)
    assert ks_distance(result.isel(sample=high & in_b), "x", stats.norm(0.4, 0.6).cdf) < 0.02
    found = mean(result, RUNS["skewed"] < 1.2, ~in_b), mean(result, RUNS["flag"], in_b), mean(result, in_b)
    assert found == pytest.approx((0.5, 0.2, 0.5), abs=1e-8)


@pytest.mark.parametrize("labels", [("a", "b"), (True, False), (1, 2)], ids=["text", "booleans", "codes"])
def test_a_label_jointly_with_a_number(labels):
    first = np.arange(900) < 600
    observed = {"arm": np.where(first, *labels), "x": RANDOM.normal(np.where(first, 0.6, -0.6), 0.5)}
    result = dcilib.invert({"arm": np.where(Z > 0, *labels), "x": X}, {("arm", "x"): observed}, method="dual")
    assert mean(result, Z > 0) == pytest.approx(2 / 3, abs=1e-6)
    assert mean(result, X, Z > 0) == pytest.approx(observed["x"][first].mean(), abs=0.01)
    assert mean(result, X, Z <= 0) == pytest.approx(observed["x"][~first].mean(), abs=0.01)


def test_a_thin_subgroup_is_objected_to():
    with pytest.warns(TrustWarning, match="Too few samples: 'x where y=3.3:' .* in its subgroup"):
        dcilib.invert(RUNS, {"x": Moments(0.2, where={"y": slice(3.3, None)})})


@pytest.mark.parametrize("target", [Moments(2, std=0.1), stats.norm(2, 0.1)], ids=["moments", "distribution"])
def test_fit_is_traded_for_effective_samples(target):
    plain = dcilib.invert(RUNS, {"x": target}, method="dual")
    assert dcilib.effective_sample_size(plain) < 500
    untouched = dcilib.invert(RUNS, {"x": target}, min_effective_size=100)
    np.testing.assert_array_equal(untouched.r_value, plain.r_value)
    with pytest.warns(TrustWarning, match="Lower min_effective_size"):
        summary = dcilib.summary(dcilib.invert(RUNS, {"x": target}, min_effective_size=2000))
    assert 2000 <= summary.effective_sample_size < 2050
    assert f"to {summary.constraints.misfit.item():.3f}" in summary.notes[0]
    assert summary.means["mean"].x > 1


@pytest.mark.parametrize(
    ("target", "frozen"),
    [
        (stats.truncate(stats.Normal(mu=0.3, sigma=0.5), 0, 1), stats.truncnorm(-0.6, 1.4, 0.3, 0.5)),
        (stats.exp(stats.Normal(mu=-0.7, sigma=0.4)), stats.lognorm(0.4, scale=np.exp(-0.7))),
        (0.5 * abs(stats.Normal()) - 1, stats.halfnorm(-1, 0.5)),
        (stats.Mixture([stats.Uniform(a=-1, b=0), stats.Uniform(a=0, b=1)]), stats.uniform(-1, 2)),
    ],
    ids=["truncated", "exp", "folded", "mixture"],
)
def test_scipys_newer_distributions(target, frozen, ks_distance):
    result = dcilib.invert(RUNS, {"x": target}, method="dual")
    assert ks_distance(result, "x", frozen.cdf) < 0.01


def test_targets_choose_the_method():
    assert dcilib.invert(RUNS, {"x": Observations(0.8 * Y[:500])}).method == "iterative"
    assert dcilib.invert(RUNS, {"x": Observations(0.8 * Y[:500], n=100)}).method == "dual"
    with pytest.raises(InputError, match="Algorithm 1 cannot take Moments, as for 'x'"):
        dcilib.invert(RUNS, {"x": Moments(0.1)}, method="iterative")
    with pytest.warns(TrustWarning, match="relative_tol has no effect"):
        dcilib.invert(RUNS, {"x": Moments(0.1)}, relative_tol=0.5)


@pytest.mark.parametrize(
    ("name", "target", "message"),
    [
        ("x", lambda: 3.2, r"dcilib.Moments\(value\)"),
        ("flag", lambda: 0.14, "bare number"),
        ("x", lambda: {0.05: -1, 0.5: 0}, "dcilib.Quantiles"),
        ("x", lambda: {"median": 0}, "dcilib.Quantiles"),
        ("x", lambda: {"mean": 3}, "dcilib.Moments"),
        ("x", lambda: Moments(9), "mean 9 of 'x' lies outside the samples' range"),
        ("x", lambda: Moments(0, std=9), "standard deviation 9 of 'x' is more than"),
        ("x", lambda: Moments(0, std=-1), "positive standard deviation"),
        ("x", lambda: Moments("3"), "finite numbers"),
        ("x", lambda: Moments([0, 1]), "a mean for each of its 1 QoI"),
        ("x", lambda: Moments(0, n=0), "number of subjects"),
        ("x", lambda: Moments(0, error=-1), "not negative"),
        ("arm", lambda: Moments(0), "not real numbers"),
        (("x", "y"), lambda: Moments([0, 0], correlation=0.2), "Give std"),
        (("x", "y", "skewed"), lambda: Moments([0, 0, 1], 1, correlation=-0.9), "not positive semidefinite"),
        ("x", lambda: Quantiles({0.1: 1, 0.5: 0}), "quantiles fall"),
        ("x", lambda: Quantiles({5: -1, 95: 1}), "0.05 for the 5th"),
        ("x", lambda: Quantiles({0.5: 0, 0.95: 9}), "0.95 quantile of 'x', 9, lies outside"),
        (("x", "y"), lambda: Quantiles({0.5: 0}), "one QoI"),
        ("x", lambda: Observations(0.3 * Y, noise=0.4), "wider than the observations"),
        ("x", lambda: Observations(Y, noise=-1), "noise of 'x' is -1"),
        (("x", "y"), lambda: Observations(np.c_[Y, Z], noise=[0.1] * 3), "3 parts"),
        ("arm", lambda: Observations(["a", "b"], noise=1), "Noise cannot be added"),
        ("x", lambda: Observations(Y, weights=[1, 2]), "one weight for each"),
        ("x", lambda: Observations(stats.norm(), weights=[1]), "takes no weights"),
        ("x", lambda: Observations(Moments(0)), "wraps a plain target"),
        ("x", lambda: Moments(0, where={"arm": "c"}), "No sample has 'arm' equal to 'c'"),
        ("x", lambda: Moments(0, where={"arms": "a"}), "Did you mean 'arm'"),
        ("x", lambda: Moments(0, where={"y": slice(8, 9)}), "has 0 samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(name, target, message):
    with pytest.raises(InputError, match=message):
        dcilib.invert(RUNS, {name: target()})


def test_every_kind_survives_netcdf_and_reaches_the_report(tmp_path):
    targets = {
        "x": Observations(RANDOM.normal(0.2, 0.9, 500), noise=0.4),
        "skewed": Quantiles({0.1: 0.5, 0.9: 2.5}, n=80),
        "flag": Observations({True: 0.3}, n=120, where={"arm": "b"}),
        ("arm", "y"): {"arm": RANDOM.choice(["a", "b"], 300), "y": RANDOM.normal(0, 0.8, 300)},
        ("x", "y"): Moments([0.2, 0], std=0.8, correlation=0.1, n=60),
    }
    result = dcilib.invert(RUNS, targets)
    dcilib.write(result, tmp_path / "result.nc")
    stored = dcilib.read(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(dcilib.means(stored), dcilib.means(result))
    assert str(dcilib.summary(stored)) == str(dcilib.summary(result))
    dcilib.report(stored, targets, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<figcaption>y where arm=b</figcaption>" in page
    assert "<figcaption>flag where arm=b</figcaption>" in page


def test_a_misfit_within_a_subgroup_does_not_cost_it_its_share():
    in_a, expected = RUNS["arm"] == "a", special.expit(-((0.6**2 + 0.5**2 - 1) / 2 - np.log(0.6)))
    for seed in range(4):
        random = np.random.default_rng(seed)
        noisy = Observations(random.normal(0.5, np.hypot(0.6, 0.5), 500), noise=0.5, where={"arm": "a"})
        assert mean(dcilib.invert(RUNS, {"x": noisy}), in_a) == pytest.approx(expected, abs=0.04)
    trials = [("x", Moments(value, std=0.6, n=30, where={"arm": "a"})) for value in (0.38, 0.62)]
    assert mean(dcilib.invert(RUNS, trials), in_a) == pytest.approx(expected, abs=0.015)
    with pytest.warns(TrustWarning, match="Contradiction"):
        result = dcilib.invert(RUNS, [("x", Moments(value, where={"arm": "a"})) for value in (-0.5, 0.5)])
    assert dcilib.means(result.assign(in_a=("sample", in_a)), "in_a")["mean"].item() == pytest.approx(
        0.5, abs=0.02
    )


def test_a_subgroups_share_inherits_the_error_of_its_target():
    samples, found = {"x": X[:3000], "in_a": Z[:3000] > 0}, []
    for seed in range(40):
        trial = np.random.default_rng(seed).normal(1, 0.6, 30)
        target = Moments(trial.mean(), std=trial.std(ddof=1), n=30, where={"in_a": True})
        found.append(dcilib.means(dcilib.invert(samples, {"x": target}), "in_a").loc["in_a"])
    found = pd.DataFrame(found)
    assert found["mean"].std() == pytest.approx(found["standard_error"].median(), rel=0.3)


def test_no_events_in_a_small_trial_leave_room_for_some():
    table = dcilib.means(dcilib.invert(RUNS, {"flag": Observations({True: 0}, n=30)}), "flag").loc["flag"]
    assert table["mean"] < 0.01
    assert table["mean"] + 1.96 * table["standard_error"] == pytest.approx(3 / 30, abs=0.03)


def test_the_moments_of_a_yes_or_no():
    assert mean(dcilib.invert(RUNS, {"flag": Moments(0.2, std=0.4)}), RUNS["flag"]) == pytest.approx(0.2)


@pytest.mark.parametrize("noise", [stats.cauchy(0, 0.2), stats.t(2, 0, 0.2)], ids=["Cauchy", "Student"])
def test_heavy_tailed_noise(noise):
    for seed in range(4):
        random = np.random.default_rng(seed)
        measured = random.normal(0.5, 0.6, 2000) + noise.rvs(2000, random)
        result = dcilib.invert(RUNS, {"x": Observations(measured, noise=noise)})
        assert (mean(result, X), spread(result, X)) == pytest.approx((0.5, 0.6), abs=0.06)


@pytest.mark.parametrize(
    ("runs", "std"),
    [(X, 0.1), (np.exp(1.5 * X), 0.8), (np.append(X[1:], 1000), 0.8)],
    ids=["narrow", "skewed", "outlier"],
)
def test_a_trials_spread_is_met_however_wide_the_runs_are(runs, std):
    assert spread(dcilib.invert({"q": runs}, {"q": Moments(1, std=std, n=30)}), runs) == pytest.approx(
        std, rel=0.05
    )


def test_counts_that_the_runs_or_the_sample_lack_leave_room_in_the_errors():
    counts = stats.poisson(4).ppf(np.arange(0.5, 3000) / 3000)
    runs = {"k": counts, "none": counts == 0}
    table = dcilib.means(dcilib.invert(runs, {"k": stats.poisson(5)})).loc["k"]
    assert abs(table["mean"] - 5) < 1.96 * table.standard_error < 0.05
    table = dcilib.means(dcilib.invert(runs, {"k": stats.poisson(5).ppf(np.arange(0.5, 60) / 60)})).loc[
        "none"
    ]
    assert abs(table["mean"] - np.exp(-5)) < 1.96 * table.standard_error < 0.07


def test_studies_that_happen_to_be_narrow_do_not_decide_the_spread():
    random = np.random.default_rng(0)
    x, studies = random.normal(size=3000), random.normal(0.3, 0.7, (40, 10))
    result = dcilib.invert({"x": x}, [("x", Moments(y.mean(), y.std(ddof=1), n=10)) for y in studies])
    assert dcilib.means(result).loc["x", "std"] == pytest.approx(studies.std(), rel=0.07)


def test_a_pilot_leaves_the_error_of_a_large_study_about_as_it_is():
    random = np.random.default_rng(0)
    x = random.normal(0, 1.3, 4000)
    studies = [("x", random.normal(0.3, 0.7, size)) for size in (3000, 20)]
    result = dcilib.invert({"x": x, "high": x > 1.45}, studies, method="dual")
    assert dcilib.means(result).loc["high", "standard_error"] < 3 * (0.05 * 0.95 / 3000) ** 0.5


def test_a_category_that_forty_subjects_did_not_show_is_not_ruled_out(method):
    kind = np.random.default_rng(0).choice(list("abc"), 3000)
    result = dcilib.invert({"kind": kind, "c": kind == "c"}, {"kind": list("ab" * 20)}, method=method)
    assert 1.96 * dcilib.means(result).loc["c", "standard_error"] == pytest.approx(3 / 40)
