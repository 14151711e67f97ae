"""Run either method on checked constraints, and put what goes wrong in the user's terms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dcilib.core import Array
from dcilib.core.balance import Balance
from dcilib.core.constraint import (
    FALSE_ALARM_RATE,
    Constraint,
    Runs,
    affordable,
    conditions_of,
    stated_conditions,
)
from dcilib.core.dual.passes import Settings
from dcilib.core.dual.solve import MOST_LINES, solve_dual
from dcilib.core.iteration import Counted, Densities, Rule, Smoothed, iterate
from dcilib.core.kde import CollapsedError, SingularError
from dcilib.core.run import Run
from dcilib.core.weights import effective_size
from dcilib.errors import InputError
from dcilib.inversion.options import Options
from dcilib.problem.targets.base import Reading

MAX_DIRECT_PAIRS = 10**11  # above two dimensions the KDE visits every pair of points
_RUNS_PER_LINE = 8  # two for each of the fewest splines
_MOST_LINES_FOR_ERRORS = 400  # the regression on more would take longer than the inversion
_EPOCHS, _NEWTON_STEPS = 100, 500
_PAPER_TOLERANCE = 1e-7
_RAKING_TOLERANCE = 1e-14  # raking has no smoothing error to stop at
_TOLERANCE_PER_SAMPLE = 0.1  # over N; chance alone gives a divergence of 0.5 over N


class Collapse(InputError):
    """Algorithm 1 has lost its samples, which the dual method may not."""


def run_dual(
    constraints: Sequence[Constraint], runs: Runs, options: Options, on_step: Callable[[], object]
) -> tuple[Run, Balance]:
    check_dual_size(constraints)
    steps, least = options.max_epochs or _NEWTON_STEPS, options.min_effective_size or 0.0
    return solve_dual(
        constraints,
        runs,
        Settings(steps, options.bounds(), least, keep=options.keep_iterations, on_step=on_step),
    )


def check_dual_size(constraints: Sequence[Constraint]) -> None:
    if (count := sum(each.lines for each in constraints)) > MOST_LINES:
        raise InputError(
            f"These constraints need {count:,} splines (about d² for one that joins d QoI), but the dual "
            f"method takes {MOST_LINES:,}. Use fewer or smaller constraints."
        )


def run_iterative(
    readings: list[Reading], runs: Runs, options: Options, on_step: Callable[[], object]
) -> tuple[Run, Balance]:
    densities, count = [each.densities for each in readings if each.densities], len(runs.initial)
    for reading, each in zip(readings, densities, strict=True):
        if (
            isinstance(each, Smoothed)
            and len(each.points) > 2
            and count * max(count, each.sources) > MAX_DIRECT_PAIRS
        ):
            raise InputError(
                f"The constraint {reading.label!r} joins more than two QoI, where a density estimate on "
                f"{max(count, each.sources):,} points would take hours. "
                "Use method='dual', or split it into pairs."
            )
    balance = partial(_balance, [each for reading in readings for each in reading.constraints], runs)
    try:
        run = iterate(
            densities,
            runs.initial,
            _rule(options, densities, count),
            lambda r: _misfits(balance(r)),
            options.keep_iterations,
            on_step,
        )
    except SingularError as error:
        raise InputError(
            f"The joint constraint {readings[error.args[0]].label!r} is singular: its QoI are linearly "
            "dependent, or have too few observations, so they have no joint density. Constrain them "
            "separately, drop one, or use method='dual'."
        ) from None
    except CollapsedError as error:
        raise Collapse(
            "The weights have collapsed onto too few samples to estimate the density of "
            f"{readings[error.args[0]].label!r}. Give more samples where the observations lie, or more "
            "observations, or use dcilib.adapt."
        ) from None
    return run, balance(run.r)


def _balance(constraints: Sequence[Constraint], runs: Runs, r: Array) -> Balance:
    """Algorithm 1 is judged on the features that the dual method would fit with as many effective runs."""
    effective, nothing = effective_size(r), np.zeros(0)
    lines = sum(each.lines for each in constraints)
    if effective < _RUNS_PER_LINE * lines or lines > _MOST_LINES_FOR_ERRORS:  # the errors then use no splines
        conditions = [
            stated_conditions([], nothing, nothing, each.size) if each.lines else each.conditions(0, None)
            for each in constraints
        ]
    else:
        sizes = [
            effective if each.members is None else effective_size(each.own(r) + 1e-100)
            for each in constraints
        ]
        conditions = conditions_of(constraints, runs.live, affordable(constraints, sizes))
    return Balance(constraints, conditions, runs, r / r.sum())


def _misfits(balance: Balance) -> tuple[Array, Array]:
    """A misfit matters from half of what an independent sample might have, by Massart's bound."""
    sizes = np.array(
        [next(iter(each.gaps.values())).size for each in balance.compare(0 * balance.gaps, thorough=False)]
    )
    variances = 1 / np.array([each.size for each in balance.constraints]) + 1 / np.array(balance.effective)
    tests = len(sizes) * np.array([max(each.lines, 1) for each in balance.constraints])
    return sizes, np.sqrt(np.log(2 * tests / FALSE_ALARM_RATE) / 2 * variances) / 2


def _rule(options: Options, densities: Sequence[Densities], count: int) -> Rule:
    published = options.stopping == "paper"
    rule = Rule(published, 0.0, options.relative_tol, options.diagnostic_tol, options.max_epochs or _EPOCHS)
    if options.kl_tol is not None:
        return replace(rule, kl_tol=options.kl_tol)
    if published:
        return replace(rule, kl_tol=_PAPER_TOLERANCE)
    if all(isinstance(each, Counted) for each in densities):
        return replace(rule, kl_tol=_RAKING_TOLERANCE)
    return replace(rule, kl_tol=_TOLERANCE_PER_SAMPLE / count, automatic=rule.relative_tol > 0)
