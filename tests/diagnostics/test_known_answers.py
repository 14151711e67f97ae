"""A quick, seeded part of `make trust`, and what the whole of it stored."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import dcilib
from validation.catalogue import PROBLEMS
from validation.trials import scores, trials

POOL = 300_000
QUICK = [problem for problem in PROBLEMS if problem.family != "joint"][::3]


@pytest.fixture(scope="module")
def rows():
    return pd.DataFrame([row for problem in QUICK for row in trials(problem, range(2), POOL)])


def test_sound_results_are_right_and_good_ones_are_sound(rows):
    found = scores(rows)
    assert found["sound"] > 0.6
    assert found["wrong"] == 0
    assert found["false alarms"] == 0
    assert 0.90 <= found["coverage"] <= 0.99


def test_the_scoring_catches_a_wrong_answer():
    honest = PROBLEMS[0]
    shifted = replace(honest, targets=lambda truth, random: {"p": truth.observe(random, 2000)["p"] + 0.3})
    found = scores(pd.DataFrame(trials(shifted, range(2), POOL)))
    assert (found["sound"], found["wrong"]) == (1, 1)
    assert found["coverage"] < 0.7


def test_the_stored_trials_cover_every_problem_and_meet_the_targets():
    stored = dcilib.read(Path(__file__).parents[2] / "data" / "trust.nc").to_dataframe()
    assert set(zip(stored.family, stored.problem, strict=True)) == {
        (each.family, each.name) for each in PROBLEMS
    }
    assert scores(stored)["wrong"] < 0.01
    assert scores(stored)["false alarms"] < 0.02
    # The walls should be objected to, which leaves too few Sound results to measure a coverage.
    is_wall = stored.family == "walls"
    assert stored[is_wall]["sound"].mean() < 0.05
    by_family = stored[~is_wall].groupby(["family", "method"]).apply(scores)
    assert by_family["coverage"].dropna().between(0.90, 0.99).all()
