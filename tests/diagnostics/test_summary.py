import numpy as np
import pytest
from scipy import stats

import dcilib
from dcilib import paper


def diagnosis(samples, observed, **options):
    with pytest.warns(dcilib.TrustWarning) as caught:
        result = dcilib.invert(samples, observed, **options)
    summary = dcilib.summary(result)
    assert not summary.sound
    assert summary.problems[0] in str(caught[0].message)
    return summary


@pytest.mark.parametrize("seed", range(10))
def test_sound_results_do_not_warn(method, seed):
    random = np.random.default_rng(seed)
    x, y = random.normal(size=(2, 3000))
    observed = {"x": random.normal(0.5, 0.6, 50 * (1 + seed)), "sum": stats.norm(0, 1)}
    result = dcilib.invert({"x": x, "sum": x + y}, observed, method=method)
    assert dcilib.summary(result).sound
    assert result.stop_reason == "converged"


def test_the_misfit_is_that_of_the_unsmoothed_samples(normal_samples, ks_distance):
    targets = {"x": stats.norm(0.5, 0.6), "sum": stats.norm(-0.5, 1)}
    with pytest.warns(dcilib.TrustWarning, match="Missed.*'x'.*Raise max_epochs"):
        result = dcilib.invert(normal_samples, targets, max_epochs=1)
    row = dcilib.summary(result).constraints.loc["x"]
    assert row.misfit == pytest.approx(ks_distance(result, "x", targets["x"].cdf), abs=0.003)
    assert row.variance_ratio == pytest.approx(np.cov(result.x, aweights=result.r_value) / 0.36, rel=0.01)
    assert not row.met


def test_a_loose_tolerance_does_not_make_a_miss_converged(normal_samples):
    summary = diagnosis(normal_samples, {"x": stats.norm(0.5, 0.6), "sum": stats.norm(-0.5, 1)}, kl_tol=10)
    assert (summary.epochs, summary.stop_reason) == (1, "stalled")


def test_the_papers_darcy_result_has_too_few_samples(darcy_sets):
    summary = diagnosis(
        darcy_sets[0], dict.fromkeys(paper.SEPARATE, darcy_sets[1]), stopping="paper", kl_tol=1e-6
    )
    assert summary.problems == [summary.problems[0]]
    assert "Too few samples: the result rests on an effective 81 of 10,000" in summary.problems[0]


def test_a_sparse_corner_is_not_a_contradiction(normal_samples, method):
    summary = diagnosis(normal_samples, dict.fromkeys("xyz", stats.norm(1.3, 0.2)), method=method)
    assert summary.problems[0].startswith("Too few samples")


@pytest.mark.parametrize("sampled", [False, True])
def test_observations_out_of_reach(normal_samples, method, sampled):
    target = stats.norm(0.9, 0.1)
    observed = {"y": stats.norm(0, 0.8), "share": target.rvs(20_000, random_state=0) if sampled else target}
    summary = diagnosis(
        normal_samples | {"share": stats.norm.cdf(normal_samples["x"])}, observed, method=method
    )
    assert summary.problems[0].startswith("Out of reach")
    assert "'share'" in summary.problems[0]
    assert summary.constraints.unreached["share"] == pytest.approx(target.sf(1), abs=0.01)
    assert summary.stop_reason != "converged"


def test_a_hole_and_a_curve_are_out_of_reach(normal_samples, method):
    x = normal_samples["x"]
    samples = {"x": x, "split": x + 2 * np.sign(x), "square": x**2}
    cloud = np.random.default_rng(0).normal([0, 0.8], [0.5, 0.2], (2000, 2))
    for observed in ({"split": stats.norm(0, 2)}, {("x", "square"): cloud}):
        assert diagnosis(samples, observed, method=method).problems[0].startswith("Out of reach")


@pytest.mark.parametrize(
    ("observed", "named"),
    [
        ({"x": (0.5, 0.5), "twin": (-0.5, 0.5)}, "'x' and 'twin'"),
        ({"x": (0.1, 0.5), "twin": (-0.1, 0.5)}, "'x' and 'twin'"),
        ({"x": (1.5, 0.1), "twin": (-1.5, 0.1)}, "'x' and 'twin'"),
        ({"x": (0.5, 0.4), "y": (0.5, 0.4), "sum": (0, 0.5)}, "'x', 'y' and 'sum'"),
        ({"x": (0, 0.2), "y": (0, 0.2), "sum": (0, 1)}, "'x', 'y' and 'sum'"),
    ],
    ids=["apart", "slightly apart", "disjoint", "means", "variances"],
)
def test_contradictions_name_only_the_culprits(normal_samples, method, observed, named):
    targets = {"z": stats.norm(0, 0.7)} | {name: stats.norm(*moments) for name, moments in observed.items()}
    summary = diagnosis(normal_samples | {"twin": normal_samples["x"]}, targets, method=method)
    assert summary.problems[0].startswith(f"Contradiction: no weights on these samples meet {named} together")
    assert summary.stop_reason != "converged"


def test_a_summary_survives_netcdf_and_keeps_names_as_text(normal_samples, tmp_path):
    result = dcilib.invert({"<b>$x": normal_samples["x"]}, {"<b>$x": stats.norm(0.5, 0.6)})
    dcilib.write(result, tmp_path / "result.nc")
    summary = dcilib.summary(dcilib.read(tmp_path / "result.nc"))
    assert str(summary) == str(dcilib.summary(result))
    assert str(summary).startswith("Sound")
    assert "&lt;b&gt;$x" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()
    with pytest.raises(dcilib.InputError, match="not a whole result"):
        dcilib.summary(dcilib.resample(result))


def test_notes_on_a_result_that_is_cut_or_fed_back_in(normal_samples):
    first = dcilib.invert(normal_samples, {"x": normal_samples["z"][:50] / 2}, method="dual")
    assert dcilib.summary(first).notes == []
    assert "selected or reweighted" in dcilib.summary(first.isel(sample=first.x < 0)).notes[0]
    assert "earlier inversion" in dcilib.summary(dcilib.invert(first, {"y": dcilib.Moments(0.3)})).notes[0]


def test_a_rare_category_that_no_sample_has(method):
    samples = {"kind": np.resize(list("abc"), 3000)}
    summary = diagnosis(samples, {"kind": {"a": 0.5, "b": 0.49, "d": 0.01}}, method=method)
    assert summary.problems[0].startswith("Out of reach: 1.0%")


def test_a_little_out_of_reach_does_not_hide_a_contradiction():
    x = np.random.default_rng(0).lognormal(0, 0.4, 50_000)
    summary = diagnosis(
        {"x": x, "y": x}, {"x": stats.norm(1.16, 0.4), "y": stats.norm(1.3, 0.2)}, method="dual"
    )
    assert summary.problems[0].startswith("Contradiction")
