"""What a set of importance weights is worth, and how to draw from it."""

import numpy as np

from dcilib.compiled.jit import compiled, frozen
from dcilib.core import Array

_LOTS, _GOLDEN = 2**32, 2_654_435_769  # their ratio is the golden one


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / np.einsum("i,i", weights, weights))


def sums_by(groups: Array, values: Array) -> tuple[Array, Array]:
    """The distinct groups, and the sum of the rows of `values` in each."""
    if (np.diff(groups) > 0).all():
        return groups, values
    order = np.argsort(groups, kind="stable")
    distinct, starts = np.unique(groups[order], return_index=True)
    return distinct, np.add.reduceat(values[order], starts)


def design_effect(points: Array, weights: Array, groups: Array | None) -> float:
    """How many times larger the variance of the points' means is, because rows of one group go together."""
    if groups is None:
        return 1.0
    terms = (points - (points @ weights / weights.sum())[:, None]) * weights
    effects = [(np.bincount(groups, each) ** 2).sum() / (each @ each) for each in terms if each @ each > 0]
    return max([1.0, *effects])


def pareto_k(weights: Array) -> float:
    """The shape of the weights' upper tail: above 0.7, weighted means settle too slowly to trust.

    Zhang and Stephens' (2009) estimator on the tail that Vehtari et al. (2024) choose, with their weak
    prior. NaN where there is no tail to fit, as with equal weights.
    """
    weights = weights[weights > 0]
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    if count < 5:
        return np.nan
    tail = np.sort(np.partition(weights, -count - 1)[-count - 1 :])
    excess = (tail[1:] - tail[0]) / tail[-1]
    quartile = excess[int(count / 4 + 0.5) - 1]
    if quartile < 1e-100 or quartile < 1e-9 * tail[0] / tail[-1]:
        return np.nan
    nodes = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    likelihood = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(likelihood - likelihood.max()))
    return float((np.log1p(-rate * excess).sum() + 5) / (count + 10))


def systematic(weights: Array, size: int, offset: float = 0.5) -> Array:
    """`size` sorted rows, each appearing within one of its expected number of times."""
    cumulative = np.cumsum(weights)
    return cumulative[:-1].searchsorted((np.arange(size) + offset) * (cumulative[-1] / size), "right")


def thin(weights: Array, size: int) -> tuple[Array, Array]:
    """About `size` distinct rows or fewer, with weights that stand in for the whole set.

    Heavy rows are kept as they are, and a light row that is drawn stands for those passed over. Each row has
    a fixed lot of its own. Were they drawn by cumulated weight, a change in the last digit of one weight
    could change all later rows, and another machine would give visibly different results.
    """
    if len(weights) <= size:
        return np.arange(len(weights)), weights
    unit = weights.sum() / size
    rows = np.flatnonzero(_are_drawn(frozen(weights), unit))
    return rows, np.maximum(weights[rows], unit)


@compiled
def _are_drawn(weights: Array, unit: float) -> Array:
    """The lots are multiples of the golden ratio, modulo 1, which spread evenly over any range of rows."""
    drawn = np.empty(len(weights), np.bool_)
    for row in range(len(weights)):
        lot = (row * _GOLDEN + _LOTS // 2) % _LOTS
        drawn[row] = lot * (unit / _LOTS) < weights[row]
    return drawn


def inclusion_chances(weights: Array, size: int) -> Array:
    """Chances min(1, c * weight) that sum to `size`, which must not exceed the number of positive weights."""
    ascending = np.sort(weights)
    heaviest, rest = ascending[::-1][:size], np.cumsum(ascending)[::-1][:size]
    # With the k heaviest certain, the others share size - k places.
    scales = (size - np.arange(size)) / rest
    chances = weights * scales[np.argmax(heaviest * scales <= 1 + 1e-12)]
    return np.where(chances > 1 - 1e-9, 1.0, chances)
