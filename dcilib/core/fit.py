"""The fit: the features that weights were fitted to, and how well their means are known.

It is stored with a result. The standard errors, the replicates and the weights of new runs all come from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcilib.core import Array
from dcilib.core.balance import Balance, block_diagonal
from dcilib.core.dual.newton import Bounds
from dcilib.core.features.basis import Basis, Group
from dcilib.core.features.piecewise import Features
from dcilib.core.run import Run

_ROUNDING = 1e-12
_SHARED_SUBJECTS = 1000  # enough to give a correlation between targets to 0.03

Placed = tuple[Array, Array | None]  # the points of a part's members, and which runs those are


@dataclass(frozen=True, eq=False)
class Part:
    """One constraint's features. The `scope` says which QoI and which runs they are of.

    `subjects` is the number behind the estimate of their spread, or infinity. `trends` are further features,
    whose means were moved by `lost` because the runs do not reach all of the target. The share
    `unplaced` is not reached either, and nothing says where it lies.
    """

    scope: Any
    features: list[Features]
    excluded: list[Features]
    subjects: float
    shaping: bool
    trends: list[Features]
    lost: Array
    unplaced: float


@dataclass(frozen=True, eq=False)
class Fit:
    """The features have the weighted `means`, which miss the wanted ones by `gaps`. Those have the covariance
    `errors`. Features that are not `active` are of ranges that do not bind.

    The dual method's weights are the initial ones times exp(theta . (b - centres) + level), within `bounds`.
    Splines are not to be trusted between or beyond the runs, so there the exponent has a `ceiling`: its
    greatest value at any run. They also have a `ridge` of their own, in the units of `errors`.
    """

    parts: list[Part]
    means: Array
    gaps: Array
    errors: Array
    active: Array
    theta: Array | None = None
    centres: Array | None = None
    level: float = 0.0
    bounds: Bounds | None = None
    ceiling: float = 600.0
    ridge: Array | None = None

    def basis(self, placed: Sequence[Placed], count: int, which: str = "features") -> Basis:
        pairs = zip(self.parts, placed, strict=True)
        return Basis([Group(getattr(part, which), *where) for part, where in pairs], count)

    def ratios(self, placed: Sequence[Placed], count: int) -> Array:
        """The updated weight over the initial one, at any runs."""
        assert self.theta is not None
        assert self.centres is not None
        exponents = self.basis(placed, count).combine(self.theta, self.centres) + self.level
        excluding = self.basis(placed, count, "excluded")
        exponents[excluding.combine(np.ones(excluding.size), np.zeros(excluding.size)) > 0] = -np.inf
        return np.exp(np.minimum(exponents, self.ceiling)).clip(*self.bounds or (0, np.inf))


def fit_of(balance: Balance, run: Run) -> Fit:
    parts, live = [], balance.runs.live
    for each, conditions in zip(balance.constraints, balance.conditions, strict=True):
        subjects = each.rows.subjects if each.rows else each.size if conditions.spread.any() else np.inf
        excluded = [] if live is None else each.excluded
        trends, lost = each.left_out(None if live is None else each.own(live))
        parts.append(
            Part(
                each.scope,
                conditions.features,
                excluded,
                subjects,
                conditions.shaping,
                trends,
                lost,
                each.share * each.beyond,
            )
        )
    active, errors = balance.low == balance.high, _errors(balance)
    if run.dual is None or run.point is None:
        return Fit(parts, balance.means, balance.gaps, errors, active)
    theta, level = run.point.theta, run.point.tilted.level
    fit = Fit(
        parts,
        balance.means,
        balance.gaps,
        errors,
        active | (theta != 0),
        theta,
        run.dual.centres,
        level,
        run.dual.bounds,
    )
    if not any(part.shaping for part in parts):
        return fit
    ceiling = float(np.log((balance.weights / balance.runs.initial).max())) + 1e-9
    return replace(fit, ceiling=ceiling, ridge=None if run.untraded else run.dual.ridge / balance.shares)


def _errors(balance: Balance) -> Array:
    """V. Targets that share subjects have the covariance that those subjects' rows show."""
    errors = block_diagonal(balance.errors)
    labelled = {
        index: each.rows
        for index, each in enumerate(balance.constraints)
        if each.rows and each.rows.ids is not None and balance.conditions[index].features
    }
    if len(labelled) < 2:
        return errors
    stride = int(min(rows.subjects for rows in labelled.values())) // _SHARED_SUBJECTS + 1
    influences = {
        index: rows.influence(
            balance.conditions[index].observed or balance.conditions[index].features, stride
        )
        for index, rows in labelled.items()
    }
    subjects = np.unique(np.concatenate([ids for ids, _ in influences.values()]))
    together = np.zeros((len(subjects), len(errors)))
    for index, (ids, influence) in influences.items():
        together[subjects.searchsorted(ids), balance.basis.spans[index]] = _at_most(
            influence, balance.errors[index]
        )
    between = together.T @ together
    for span in balance.basis.spans:
        between[span, span] = 0
    return errors + between


def _at_most(influence: Array, covariance: Array) -> Array:
    """Shrink Z wherever Z'Z exceeds a target's own covariance, so that the whole of V stays a covariance."""
    variances, axes = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(variances, _ROUNDING * variances[-1]) + 1e-300)
    whitened = influence @ (axes / roots)
    squares, turn = np.linalg.eigh(whitened.T @ whitened)
    return whitened @ (turn / np.sqrt(np.maximum(squares, 1))) @ turn.T @ (axes * roots).T
