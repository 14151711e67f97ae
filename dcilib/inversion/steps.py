"""`invert`: check the problem, solve it, judge the answer, and record it."""

import json
import warnings

import xarray as xr

from dcilib.core import Array
from dcilib.core.constraint import Averages, Constraint, pieces_of
from dcilib.core.weights import effective_size
from dcilib.diagnostics.verdict import judge
from dcilib.errors import InputError, TrustWarning
from dcilib.inversion.options import DIAGNOSTIC_TOL, RELATIVE_TOL, Options
from dcilib.inversion.progress import progress_bar
from dcilib.inversion.solvers import solve
from dcilib.problem.constraints import build, constraint_labels
from dcilib.problem.pairs import Observed, as_pairs
from dcilib.problem.samples import SampleSet, as_dataset, weights_notes, weights_of
from dcilib.problem.units import unit_conflicts
from dcilib.results.fitted import fitted_record
from dcilib.results.record import ready_for_record, sample_problems, with_record


def invert(
    samples: SampleSet,
    observed: Observed,
    *,
    method: str | None = None,
    min_effective_size: float | None = None,
    stopping: str = "kl",
    kl_tol: float | None = None,
    relative_tol: float = RELATIVE_TOL,
    diagnostic_tol: float = DIAGNOSTIC_TOL,
    max_epochs: int | None = None,
    keep_iterations: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Weight samples so that their quantities of interest (QoI) follow the observed distributions.

    Parameters
    ----------
    samples
        A Dataset with a ``sample`` dimension, a DataFrame or a dict of 1-D arrays. A variable ``r_value``
        holds initial weights; samples whose weight is zero take no part.
    observed
        Maps a name, or a tuple of names for a joint constraint, to one of: observations, as an array of
        shape (m,) or (m, d) or a sample set; a SciPy distribution; a density that maps such an array to m
        values; or a dict of shares for categories. `Moments`, `Quantiles` and `Observations` say what
        these cannot. A list of such pairs may repeat names. Shares that sum to less than 1 leave the rest
        to the categories that they do not name; larger numbers are counts. Whatever has names or labels is
        matched by them: observations over ``(sample, sensor)`` give a constraint for each sensor, with a
        name such as ``pressure_3`` that works wherever a name does.
    method
        ``"iterative"`` is the paper's Algorithm 1. ``"dual"`` finds its limit by convex optimization,
        and is the one to use on your own problem. By default, plain targets use Algorithm 1, and a problem
        with anything more uses the dual method.
    min_effective_size
        Give up as little fit as it takes to keep this effective sample size. The summary says how much.
    stopping
        ``"kl"`` watches an estimate of each constraint's KL divergence, in nats. ``"paper"`` is the
        published rule, whose statistic carries a factor 1/N.
    kl_tol
        Stop when every divergence is below this. For ``"paper"`` the default is 1e-7. Otherwise it is
        0.1/N; an epoch that makes the samples fit worse is then undone, and a sound result counts as
        converged once an epoch gains far less than sampling error.
    relative_tol
        Stop when the divergences change by less than this share in an epoch.
    diagnostic_tol
        Stop when the mean of the r-values is further than this from 1.
    max_epochs
        100 passes over the constraints by default, or 500 Newton steps for the dual method.
    keep_iterations
        Add ``r_history(iteration, sample)``.
    progress
        Show a progress bar at once, or never. By default it appears after three seconds.

    Returns
    -------
    xarray.Dataset
        The samples, with ``r_value(sample)`` of mean 1, ``diagnostic(iteration)``,
        ``divergence(epoch, constraint)``, the ``constraint_fit`` that `summary` shows, and the attributes
        ``epochs`` and ``stop_reason``: converged, stalled, diagnostic or max_epochs. Weights that were
        passed in are kept as ``initial_weight``.

    Warns
    -----
    TrustWarning
        If the result should not be trusted; the message says why.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> x, y = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> samples = {"x": x, "y": y, "total": x + y}
    >>> result = invert(samples, {"x": stats.norm(0.5, 0.8), "total": stats.norm(0, 1)})
    >>> result.attrs["stop_reason"], round(float(result.y.weighted(result.r_value).mean()), 1)
    ('converged', -0.5)
    """
    options = Options(
        method,
        stopping,
        kl_tol,
        relative_tol,
        diagnostic_tol,
        max_epochs,
        min_effective_size,
        keep_iterations,
    )
    given = as_dataset(samples)
    dataset = ready_for_record(given)
    if inherited := sample_problems(given):
        dataset = dataset.assign_attrs(sample_problems=json.dumps(inherited))
    pairs = as_pairs(observed, dataset)
    groups, labels, weights = [names for names, _ in pairs], constraint_labels(pairs), weights_of(dataset)
    _check_weights(weights, min_effective_size)
    method = options.method_for(dataset, pairs, labels)
    constraints = [build(dataset, names, target, by_label=method == "dual") for names, target in pairs]
    for constraint, label in zip(constraints, labels, strict=True):
        _check_overlap(constraint, label)

    initial = weights if weights.all() else weights[weights > 0]
    with progress_bar(progress, desc="Inverting", unit=" steps") as bar:
        run = solve(method, constraints, labels, initial, options, bar.update)

    verdict = judge(constraints, labels, initial, run, method)
    if run.stop_reason == "converged" and stopping != "paper" and verdict.missed:
        run.stop_reason = "stalled"
    elif run.stop_reason == "stalled" and not options.sets_rule and not verdict.problems:
        run.stop_reason = "converged"
    if problems := unit_conflicts(dataset, pairs) + verdict.problems + inherited:
        warnings.warn(" ".join(problems), TrustWarning, stacklevel=2)

    constrained = {name for names in groups for name in names}
    free = [name for name in dataset.variables if name not in constrained]
    return with_record(dataset, run, verdict.fits, labels, weights).assign_attrs(
        qoi=json.dumps(groups),
        problems=json.dumps(problems),
        notes=json.dumps(verdict.notes + weights_notes(dataset, free) + _earlier_stage(given)),
        method=method,
        stopping=stopping,
        epochs=len(run.divergences),
        stop_reason=run.stop_reason,
        fitted=fitted_record(constraints, groups, run.r),
    )


def _earlier_stage(samples: xr.Dataset) -> list[str]:
    if "constraint_fit" not in samples.variables or "r_value" not in samples.variables:
        return []
    return [
        "The initial weights come from an earlier inversion, and count as exact: the standard errors leave "
        "out the uncertainty of its targets. To include it, give all the constraints in one call."
    ]


def _check_weights(weights: Array, min_effective_size: float | None) -> None:
    effective = effective_size(weights)
    if effective < 1.5:
        raise InputError(
            "The weights have collapsed: a single sample has all or nearly all of them. "
            "Give more samples, or drop 'r_value' to weight them equally."
        )
    if min_effective_size and min_effective_size > effective * (1 + 1e-9):
        raise InputError(
            f"min_effective_size is {min_effective_size:,g}, but before any fit the samples are worth only "
            f"{effective:,.0f}. Ask for fewer, or give more samples."
        )


def _check_overlap(constraint: Constraint, label: str) -> None:
    if constraint.overlaps():
        return
    for piece in pieces_of([constraint]):
        if isinstance(piece.constraint, Averages):
            raise InputError(
                piece.constraint.obstacle + f" This is for {label!r}." * (piece.members is not None)
            )
    raise InputError(
        f"The observations of {label!r} lie wholly outside what the samples predict. "
        "Check the units and names, or widen the initial distribution."
    )
