"""What a set of importance weights is worth, and how to draw from it."""

import numpy as np

from dcilib.core import Array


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
    """At most `size` distinct rows, with weights that stand in for the whole set."""
    if len(weights) <= size:
        return np.arange(len(weights)), weights
    # Heavy rows are kept as they are; a light row that is drawn stands for those passed over.
    unit = weights.sum() / size
    drawn = weights / unit  # changed in place, since new arrays of this size cost more than the arithmetic
    np.minimum(drawn, 1.0, out=drawn)
    np.cumsum(drawn, out=drawn)
    drawn += 0.5
    np.floor(drawn, out=drawn)
    rows = np.flatnonzero(np.append(drawn[0] > 0, drawn[1:] > drawn[:-1]))
    return rows, np.maximum(weights[rows], unit)


def inclusion_chances(weights: Array, size: int) -> Array:
    """Chances min(1, c * weight) that sum to `size`, which must not exceed the number of positive weights."""
    ascending = np.sort(weights)
    heaviest, rest = ascending[::-1][:size], np.cumsum(ascending)[::-1][:size]
    # With the k heaviest certain, the others share size - k places.
    scales = (size - np.arange(size)) / rest
    chances = weights * scales[np.argmax(heaviest * scales <= 1 + 1e-12)]
    return np.where(chances > 1 - 1e-9, 1.0, chances)
