"""The result of a study, with the reasons for distrust that it can see and `invert` cannot."""

import json
import warnings

import numpy as np
import xarray as xr

from dcilib.adaptive.finished import SETTINGS, write_finished
from dcilib.adaptive.pool import Pool
from dcilib.core import Array
from dcilib.core.weights import effective_size
from dcilib.ensemble.stored import FAILED, SAMPLE_PROBLEMS
from dcilib.errors import InputError, TrustWarning
from dcilib.results.record import as_initial, sample_problems

_NEGLIGIBLE = 1e-4  # of the update's weight
_HEAVY_RUN = 0.02  # a place is neglected if a single run there would hold this share of the weight
_MOST_NEGLECTED = 0.05  # of the update. A regression may invent less than this, as it does across a pole


def conclude(pool: Pool, progress: bool | None) -> xr.Dataset:
    """Invert on all the runs. A finished file is returned as it is if the targets give its weights again."""
    if finished := pool.finished:
        result = _solve(pool, as_initial(finished.result), progress)
        if finished.moved(result) < 1e-9 and result.attrs["qoi"] == finished.result.attrs["qoi"]:
            return finished.result
        if not pool.plans:
            return _with_problems(result, sample_problems(finished.result))
    failures = pool.failures(pool.counted())
    if len(failures) == pool.size:
        raise InputError(f"All {pool.size:,} runs failed, the first because {failures[0]}. Run them again.")
    samples, weights = pool.weighted()
    result = _solve(pool, samples, progress)
    problems = pool.earlier["problems"] + _failed_runs(failures, weights, result["r_value"].values)
    if not (problems or json.loads(result.attrs["problems"])) and len(pool.plans) > 1:
        problems = _neglected_part(pool)
    settings = {SETTINGS: json.dumps(pool.settings, default=str)}
    return _with_problems(result, problems).assign_attrs(pool.design.attrs | settings, failed=len(failures))


def hand_over(pool: Pool, result: xr.Dataset, keep: bool) -> xr.Dataset:
    """Put the result in the checkpoint's place, and warn the caller's caller of its problems."""
    if keep and not (pool.finished and result is pool.finished.result):
        write_finished(result, pool.plans, pool.runs, pool.checkpoint.path)
    pool.checkpoint.discard()
    if problems := json.loads(result.attrs["problems"]):
        warnings.warn(" ".join(problems), TrustWarning, stacklevel=3)
    return result


def _solve(pool: Pool, samples: xr.Dataset, progress: bool | None) -> xr.Dataset:
    """Trading fit moves the weights back towards the initial ones, so it can give no more than they have."""
    result, least = pool.invert(samples, progress=progress), pool.design.least
    effective = effective_size(result["r_value"].values)
    if effective >= least:
        return result
    if effective_size(samples["r_value"].values) >= least:
        return pool.invert(samples, min_effective_size=least, progress=progress)
    problem = (
        f"Too few samples: min_effective_size is {least:,g}, but the runs are worth {effective:,.0f}, and "
        "giving up fit would not reach it. Raise the budget."
    )
    return result.assign_attrs(problems=json.dumps([*json.loads(result.attrs["problems"]), problem]))


def _with_problems(result: xr.Dataset, problems: list[str]) -> xr.Dataset:
    """Those of the runs themselves count against this result, and against any later one from these runs."""
    every = list(dict.fromkeys(json.loads(result.attrs["problems"]) + problems))
    lasting = {SAMPLE_PROBLEMS: json.dumps(problems)} if problems else {}
    return result.assign_attrs(lasting, problems=json.dumps(every))


def _failed_runs(failures: dict[int, str], initial: Array, updated: Array) -> list[str]:
    """Failures matter, unless they lie so far out that not even the greatest r would give them weight."""
    rows = list(failures)
    if not rows or initial[rows].sum() * (updated / initial).max() < _NEGLIGIBLE * updated.sum():
        return []
    return [
        f"{FAILED}: the model failed on {len(rows):,} of {len(initial):,} (first: {failures[rows[0]]}). "
        "They have no weight, so the result holds only where the model works."
    ]


def _neglected_part(pool: Pool) -> list[str]:
    """Whether a regression on all the runs puts part of the update where hardly a run was sent."""
    forecast = pool.forecast(pool.stream(0))
    if forecast.log_density is None:
        return []
    rows = np.flatnonzero(forecast.weights > 1e-3 * forecast.weights.mean())
    heavy = forecast.log_density[rows] - pool.log_cover(forecast.points[rows]) > np.log(_HEAVY_RUN)
    share = forecast.weights[rows][heavy].sum() / forecast.weights.sum()
    if share <= _MOST_NEGLECTED:
        return []
    return [
        f"Neglected part: the runs suggest that about {share:.0%} of the update lies where few or none of "
        "them went, perhaps in a cluster of its own. Raise the budget."
    ]
