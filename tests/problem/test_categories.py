import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dcilib


@pytest.fixture
def survey():
    random = np.random.default_rng(0)
    age = random.integers(0, 4, 5000)
    region = np.array(list("NSW"))[(age * (random.random(5000) < 0.4) + random.integers(0, 2, 5000)) % 3]
    return pd.DataFrame({"age": age, "region": region, "owner": random.random(5000) < 0.2 + 0.15 * age})


def raked(survey, margins):
    weights = pd.Series(1.0, survey.index)
    for names, shares in list(margins.items()) * 60:
        keys = (
            survey[names]
            if isinstance(names, str)
            else pd.Series(list(survey[list(names)].itertuples(index=False, name=None)))
        )
        weights *= keys.map(shares.get) / weights.groupby(keys).transform("sum")
    return weights / weights.mean()


def test_both_methods_are_iterative_proportional_fitting(survey, method):
    margins = {
        "age": {0: 0.1, 1: 0.2, 2: 0.3, 3: 0.4},
        "region": {"N": 0.5, "S": 0.3, "W": 0.2},
        "owner": {True: 0.6, False: 0.4},
    }
    observed = margins | {"age": np.repeat([0.0, 1.0, 2.0, 3.0], [10, 20, 30, 40])}
    result = dcilib.invert(survey, observed, method=method)
    np.testing.assert_allclose(result.r_value, raked(survey, margins), rtol=1e-6)
    assert result.stop_reason == "converged"


def test_overlapping_tables(survey, method):
    census = survey.sample(3000, weights=1 + survey.age + survey.owner, replace=True, random_state=0)
    groups = [("age", "region"), ("age", "owner")]
    margins = {names: census.value_counts(list(names), normalize=True).to_dict() for names in groups}
    result = dcilib.invert(survey, dict.fromkeys(groups, census), method=method)
    np.testing.assert_allclose(result.r_value, raked(survey, margins), rtol=1e-6)


@pytest.mark.parametrize("target", [stats.binom(2, 0.5), stats.Binomial(n=2, p=0.5)])
def test_a_discrete_distribution_and_an_unobserved_category(survey, method, target):
    result = dcilib.invert(survey, {"age": target}, method=method)
    np.testing.assert_allclose(
        np.bincount(survey.age, result.r_value) / 5000, [0.25, 0.5, 0.25, 0], atol=1e-8
    )


def test_a_category_that_is_never_predicted(survey, method):
    with pytest.warns(dcilib.TrustWarning, match=r"Out of reach: 25.0% .* 'region'"):
        dcilib.invert(survey, {"region": list("NSWE") * 50}, method=method)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({"region": stats.norm()}, "holds labels"),
        ({"region": ["N", None, "S"]}, "missing in 1"),
        ({"region": {"N": -1, "S": 2}}, "negative"),
        ({"region": ["north", "south"]}, "wholly outside"),
    ],
)
def test_bad_categories(survey, observed, message):
    with pytest.raises(dcilib.InputError, match=message):
        dcilib.invert(survey, observed)


def test_partial_shares_leave_the_rest_in_its_proportions(survey, method):
    result = dcilib.invert(survey, {"age": {0: 0.1, 3: 0.4}}, method=method)
    counts = np.bincount(survey.age)
    rest = 0.5 * counts[1:3] / counts[1:3].sum()
    np.testing.assert_allclose(np.bincount(survey.age, result.r_value) / 5000, [0.1, *rest, 0.4], atol=1e-8)
    for share in (0.14, 0):
        result = dcilib.invert(survey, {"owner": {True: share}}, method=method)
        assert np.average(survey.owner, weights=result.r_value) == pytest.approx(share, abs=1e-8)


def test_counts_keep_their_meaning_and_an_emptied_category_is_named(survey, method):
    result = dcilib.invert(survey, {"region": {"N": 30, "S": 10}}, method=method)
    assert np.average(survey.region == "N", weights=result.r_value) == pytest.approx(0.75)
    assert "gives no share to 'W'" in str(dcilib.summary(result))


def test_shares_of_every_category_that_fall_short(survey, method):
    rounded = dcilib.invert(survey, {"region": dict.fromkeys("NSW", 0.33)}, method=method)
    assert np.average(survey.region == "N", weights=rounded.r_value) == pytest.approx(1 / 3)
    with pytest.warns(dcilib.TrustWarning, match="Out of reach: 50.0%"):
        dcilib.invert(survey, {"owner": {True: 0.1, False: 0.4}}, method=method)


def test_two_small_surveys_of_one_category_are_pooled(survey):
    answers = [np.arange(40) < 12, np.arange(80) < 30]
    result = dcilib.invert(survey, [("owner", each) for each in answers], method="dual")
    assert np.average(survey.owner, weights=result.r_value) == pytest.approx(42 / 120, abs=0.012)


def test_many_uneven_categories_are_met_exactly():
    random = np.random.default_rng(0)
    sizes = {"county": 300, "trade": 120}
    runs = {
        name: random.choice(size, 40_000, p=random.dirichlet(np.full(size, 3)))
        for name, size in sizes.items()
    }
    wanted = {
        name: np.bincount(runs[name], random.uniform(0.2, 3, size)[runs[name]])
        for name, size in sizes.items()
    }
    wanted = {name: counts / counts.sum() for name, counts in wanted.items()}
    result = dcilib.invert(
        runs, {name: dict(enumerate(each)) for name, each in wanted.items()}, method="dual"
    )
    for name, shares in wanted.items():
        np.testing.assert_allclose(np.bincount(runs[name], result.r_value) / 40_000, shares, atol=1e-8)
