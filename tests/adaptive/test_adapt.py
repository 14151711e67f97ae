import numpy as np
import pytest
from scipy import stats

import dcilib
from dcilib import paper
from dcilib.models import darcy, gaussian, linear
from dcilib.models.random_field import data_generating_mean


def first_two(x):
    return {"a": x[:, 0], "b": x[:, 1]}


def test_the_closed_form_in_fifty_dimensions():
    random = np.random.default_rng(0)
    maps = random.normal(size=(6, 50)) / 50**0.5
    targets = [stats.norm(mean, 0.4) for mean in random.normal(0.5, 0.8, 6)]
    initial = stats.multivariate_normal(np.full(50, 0.1), 0.8 * np.eye(50) + 0.2)
    result = dcilib.adapt(
        lambda x: dict(zip("abcdef", maps @ x.T, strict=True)),
        initial,
        dict(zip("abcdef", targets, strict=True)),
        budget=5000,
        rounds=2,
        seed=0,
    )
    exact, table = (
        gaussian.i_projection(initial, list(zip(maps, targets, strict=True))),
        dcilib.means(result, "parameters"),
    )
    scores = (table["mean"] - exact.mean) / table.standard_error
    assert dcilib.effective_sample_size(result) > 2500
    assert abs(scores).max() < 4
    assert 0.6 < scores.std() < 1.4
    np.testing.assert_allclose(np.cov(result.parameters.T, aweights=result.r_value), exact.cov, atol=0.11)


def test_the_linear_example_stays_in_its_square_and_in_its_budget():
    calls = []
    large, generating = paper.linear_samples(100_000)
    observed = {"Q1": generating.Q1, "Q2": generating.Q2}
    result = dcilib.adapt(
        lambda x: calls.append(x) or linear.qoi(x),
        [stats.uniform()] * 2,
        observed,
        budget=5001,
        rounds=3,
        seed=0,
    )
    np.testing.assert_array_equal(np.vstack(calls), result.parameters)
    assert result.parameters.sizes == {"sample": 5001, "parameter": 2}
    assert 0 < result.parameters.min() < result.parameters.max() < 1
    plain = dcilib.means(dcilib.invert(large, observed, method="dual"), ["lambda1", "lambda2"])
    np.testing.assert_allclose(
        dcilib.means(result, "parameters")[["mean", "std"]], plain[["mean", "std"]], atol=0.01
    )
    np.testing.assert_allclose(np.average(result.parameters, 0, result.initial_weight), 0.5, atol=0.04)


def test_the_darcy_example_on_a_coarse_mesh(ks_distance):
    def model(coefficients):
        flow = darcy.solve(coefficients, darcy.paper_sensors(8), cells=20)
        return paper.darcy_readings(flow.assign(speed=abs(flow.velocity_x)))

    observed = model(np.random.default_rng(0).normal(data_generating_mean(100), 0.5, (5000, 100)))
    result = dcilib.adapt(model, [stats.norm()] * 100, observed, budget=4000, rounds=3, chunk=500, seed=0)
    assert dcilib.effective_sample_size(result) >= 1800
    for name, values in observed.items():
        assert ks_distance(result, name, stats.ecdf(values).cdf.evaluate) < 0.03


@pytest.mark.parametrize(
    "form", [lambda law: law, lambda law: law.pdf, lambda law: law.rvs(2000, random_state=0)]
)
def test_observations_that_the_first_round_does_not_reach(form):
    result = dcilib.adapt(
        first_two,
        [stats.norm()] * 3,
        {"a": form(stats.norm(6, 0.3))},
        budget=4000,
        rounds=2,
        seed=0,
        chunk=500,
    )
    table = dcilib.means(result, ["a", "b"])
    np.testing.assert_allclose(table[["mean", "std"]], [[6, 0.3], [0, 1]], atol=0.08)


def test_a_seed_fixes_the_result():
    one, same, other = (
        dcilib.adapt(first_two, [stats.norm()] * 2, {"a": stats.norm(1, 0.5)}, budget=400, rounds=2, seed=s)
        for s in (1, 1, 2)
    )
    assert one.identical(same)
    assert not one.equals(other)


def test_failed_runs_are_counted(tmp_path):
    def fragile(x):
        return {"a": np.where(x[:, 1] > 2, np.nan, x[:, 0])}

    with pytest.warns(dcilib.TrustWarning, match="Failed runs"):
        result = dcilib.adapt(
            fragile, [stats.norm()] * 2, {"a": stats.norm(1, 0.5)}, budget=1000, rounds=2, seed=0
        )
    assert result.failed == np.isnan(result.a).sum() > 0
    assert not result.r_value[np.isnan(result.a)].any()
    assert not dcilib.summary(result).sound

    def through(name):
        dcilib.write(result, tmp_path / name)
        return dcilib.invert(dcilib.read(tmp_path / name), {"a": stats.norm(1, 0.5)}, method="dual")

    with pytest.warns(dcilib.TrustWarning, match="Failed runs"):
        through("runs.parquet")
    assert "If those runs failed" in dcilib.summary(through("runs.csv")).notes[0]


def test_scouts_that_fail_far_out_in_the_tails_do_not_spoil_the_verdict():
    def fragile(x):
        return {"a": np.where(abs(x[:, 1]) > 5.5, np.nan, x[:, 0])}

    result = dcilib.adapt(
        fragile, [stats.norm()] * 2, {"a": stats.norm(3.5, 0.3)}, budget=4000, rounds=2, seed=0, chunk=500
    )
    assert result.failed > 0
    assert dcilib.summary(result).sound


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (first_two, {"budget": 5}, "budget"),
        (first_two, {"seed": "a"}, "seed is 'a'"),
        (first_two, {"path": "a.csv"}, "End the name in .nc"),
        (first_two, {"min_effective_size": 1e6}, "from 0 to the budget"),
        (first_two, {"budget": 100, "rounds": 10}, "fewer rounds"),
        (lambda x: {"c": x[:, 0]}, {}, "no variable 'a'"),
        (lambda x: {"a": x[:, 0], "round": x[:, 0]}, {}, "'round', which is taken"),
        (lambda x: 1 / 0, {"budget": 100}, "every run.*ZeroDivisionError"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(dcilib.InputError, match=message):
        dcilib.adapt(model, [stats.norm()] * 2, {"a": stats.norm()}, **options)
