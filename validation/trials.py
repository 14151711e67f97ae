"""Run the problems over many seeds, and score the verdicts and the standard errors."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

import dcilib
from validation.catalogue import PROBLEMS
from validation.problem import POOL, Columns, Problem, Truth

# A Sound result is wrong if the mean, the spread or a tail share of a constrained QoI is further from the
# truth than so many standard errors plus this share of its standard deviation, or if so much of its weight
# lies where the truth has none.
WRONG_ERRORS, WRONG_SPREAD, WRONG_WEIGHT = 4, 0.02, 0.08
# An error far below the pool's own is that of a mean which a target fixes. The pool cannot judge it.
LEAST_JUDGED = 3
TAIL = 0.95
PERCENTILES = [0.1, 0.5, 0.9]


def statistics(truth: Truth) -> Callable[[Columns], Columns]:
    """What is judged: each variable and, for an output that is a number, its spread and its upper tail."""
    numeric = [name for name, values in truth.columns.items() if values.dtype.kind in "fb"]
    outputs = [name for name in numeric[3:] if truth.columns[name].dtype.kind == "f"][:3]
    marks = {name: truth.quantile(name, [0.5, TAIL]) for name in outputs}

    def of(columns: Columns) -> Columns:
        spreads = {f"{name}: spread": abs(columns[name] - middle) for name, (middle, _) in marks.items()}
        tails = {f"{name}: tail": columns[name] > high for name, (_, high) in marks.items()}
        return {name: columns[name] for name in numeric} | spreads | tails

    return of


def other_statistics(samples: xr.Dataset, weights: xr.DataArray) -> xr.DataArray:
    """Percentiles of p and y, and the difference of the means of p between the two halves of z."""
    found = [samples[name].weighted(weights).quantile(PERCENTILES, dim="sample") for name in "py"]
    first, second = (
        samples.p.weighted(weights * side).mean("sample") for side in (samples.z > 0, samples.z <= 0)
    )
    return xr.concat([*found, (first - second).expand_dims(quantile=[0])], "quantile")


def trials(problem: Problem, seeds: Iterable[int], pool: int = POOL) -> Iterator[dict]:
    """A row for each seed and method."""
    truth = Truth(problem, pool)
    judged_of = statistics(truth)
    columns = judged_of(truth.columns)
    means = pd.Series({name: truth.weights @ values for name, values in columns.items()})
    stds = pd.Series({name: truth.weights @ (columns[name] - means[name]) ** 2 for name in columns}) ** 0.5
    pool_error = stds * np.sqrt(truth.weights @ truth.weights)
    if problem.replicated:
        pooled = xr.Dataset({name: ("sample", truth.columns[name]) for name in "pyz"})
        others = other_statistics(pooled, xr.DataArray(truth.weights, dims="sample"))
    for seed in seeds:
        random = np.random.default_rng([seed, *f"{problem.family} {problem.name}".encode()])
        samples = problem.runs(random) if problem.runs else problem.draw(random, problem.samples)
        if problem.kept:
            samples = {name: values[problem.kept(samples)] for name, values in samples.items()}
        observed = problem.targets(truth, random)
        for method in problem.methods:
            options = problem.options | {"method": None if method == "default" else method, "progress": False}
            with warnings.catch_warnings(action="ignore", category=dcilib.TrustWarning):
                result = dcilib.invert(samples | judged_of(samples), observed, **options)
            summary = dcilib.summary(result, list(columns))
            off, errors = abs(summary.means["mean"] - means), summary.means["standard_error"]
            qoi = {name for names in json.loads(result.qoi) for name in names}
            far = (off > WRONG_ERRORS * errors + WRONG_SPREAD * stds)[
                [name.partition(":")[0] in qoi for name in columns]
            ]
            astray = np.average(problem.factors(samples) == 0, weights=result.r_value)
            covered = (off <= 1.96 * errors)[errors > LEAST_JUDGED * pool_error]
            if problem.replicated:
                replicated = other_statistics(result, dcilib.replicates(result, 100, seed=seed))
                covered = abs(other_statistics(result, result.r_value) - others) <= 1.96 * replicated.std(
                    "replicate"
                )
            yield {
                "family": problem.family,
                "problem": problem.name,
                "method": method,
                "seed": seed,
                "sound": summary.sound,
                "objection": "".join(text.partition(":")[0] for text in summary.problems[:1]),
                "should_pass": problem.well_posed and (problem.smooth or method != "iterative"),
                "wrong": bool(problem.impossible or far.any() or astray > WRONG_WEIGHT),
                "astray": astray,
                "error": (off / stds).mean(),
                "effective": summary.effective_sample_size,
                "intervals": 0 if problem.impossible else len(covered),
                "covered": 0 if problem.impossible else int(covered.sum()),
            }


def rows_of(number: int, seeds: Iterable[int]) -> pd.DataFrame:
    """By its number, since a problem's functions cannot be sent to another process."""
    return pd.DataFrame(trials(PROBLEMS[number], seeds))


def scores(rows: pd.DataFrame) -> pd.Series:
    """The share of trials called Sound; of those, the share that is wrong and the coverage; false alarms."""
    sound, should_pass = rows[rows["sound"]], rows[rows["should_pass"]]
    return pd.Series(
        {
            "trials": len(rows),
            "sound": rows["sound"].mean(),
            "wrong": sound["wrong"].mean(),
            "coverage": sound["covered"].sum() / (sound["intervals"].sum() or np.nan),
            "false alarms": 1 - should_pass["sound"].mean(),
        }
    )
