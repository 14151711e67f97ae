"""The features of a distribution along one line: cubic splines, and a straight line in each tail."""

from collections.abc import Sequence

import numpy as np

from dcilib.core import Array
from dcilib.core.features.piecewise import Coordinate, Features, powers

_LONGEST_STEP = 12  # times the median step between quantiles, so that an outlier does not take all the knots
_NODES = np.array([0.05, 0.3, 0.7, 0.95])  # a cubic is known by its values at four fractions of an interval
_FROM_NODES = np.linalg.inv(np.vander(_NODES, increasing=True))
_SUBDIVISIONS = 4  # of each interval, on which a spline that noise has smoothed is close to a cubic again


def place_breaks(quantiles: Array, knots: int) -> Array:
    """The two ends, and knots as dense as the square root of the density, so that tails get some."""
    steps = np.sqrt(np.diff(quantiles))
    steps = np.minimum(steps, _LONGEST_STEP * np.sort(steps[steps > 0])[np.count_nonzero(steps) // 2])
    length = np.append(0, np.cumsum(steps))
    inner = np.interp(np.arange(1, knots + 1) * length[-1] / (knots + 1), length, quantiles)
    return np.unique([quantiles[0], *inner, quantiles[-1]])


def splines(coordinate: Coordinate, breaks: Array, tails: Sequence[float] | Array = (0, 0)) -> Features:
    """The cubic B-splines, which level off beyond the breaks, and then the distance beyond each end.

    `tails` are the units of those two distances. An end whose unit is 0 gets no such feature.
    """
    count, widths = len(breaks) + 2, np.diff(breaks)
    ends = [end for end in (0, -1) if tails[end]]
    table = np.zeros((len(breaks) + 1, 4, count + len(ends)))
    interval = np.arange(len(widths))[:, None]
    table[interval + 1, :, interval + np.arange(4)] = _cubics((breaks - breaks[0]) / (breaks[-1] - breaks[0]))
    table[0, 0, 0] = table[-1, 0, count - 1] = 1
    for column, end in enumerate(ends, count):
        table[end, 1, column] = 1
    scales = np.concatenate([[-1 / (tails[0] or np.inf)], 1 / widths, [1 / (tails[1] or np.inf)]])
    return Features(coordinate, breaks, np.append(breaks[0], breaks), scales, table)


def _cubics(breaks: Array) -> Array:
    """The four B-splines that are not zero in each interval, over (interval, spline, power).

    This is Cox and de Boor's recursion. SciPy has it too, but is slow to import.
    """
    knots = np.concatenate([[0, 0, 0], breaks, [1, 1, 1]])
    own = np.arange(3, len(breaks) + 2)[:, None]
    x, values = _nodes(breaks)[:, None], np.ones((len(own), 1, 4))
    for degree in (1, 2, 3):
        upper = own + np.arange(1, degree + 1)
        low, high = knots[upper - degree, None], knots[upper, None]
        rising = values * (x - low) / (high - low)
        values, falling = np.zeros((len(own), degree + 1, 4)), values - rising
        values[:, 1:] = rising
        values[:, :-1] += falling
    return values @ _FROM_NODES.T


def _nodes(breaks: Array) -> Array:
    return breaks[:-1, None] + np.diff(breaks)[:, None] * _NODES


def smoothed(features: Features, noise: Array, chances: Array, low: float, high: float) -> Features:
    """q -> E f(q + noise), whose mean over the QoI is that of f over measurements of it.

    The `noise` takes its sorted values with these `chances`. The runs lie between `low` and `high`.
    """
    offsets = noise[np.cumsum(chances).searchsorted([0.001, 0.1, 0.5, 0.9, 0.999])]
    ends = (features.breaks[[0, -1], None] - offsets).ravel()
    coarse = np.unique(np.concatenate([features.breaks - offsets[2], ends, [low, high]]).clip(low, high))
    breaks = np.unique(np.linspace(coarse[:-1], coarse[1:], _SUBDIVISIONS + 1))
    at = _nodes(breaks)[..., None] + noise
    inner = _FROM_NODES @ (chances @ features.at(at.ravel()).reshape(*at.shape, -1))
    table = np.concatenate([np.zeros_like(inner[:1]), inner, np.zeros_like(inner[:1])])
    table[0, 0], table[-1, 0] = inner[0, 0], inner[-1].sum(axis=0)
    scales = np.concatenate([[0], 1 / np.diff(breaks), [0]])
    return Features(features.coordinate, breaks, np.append(breaks[0], breaks), scales, table)


def carried_over(old: Features, coefficients: Array, new: Features) -> Array:
    """Coefficients of the `new` features that come closest to a sum of the `old`, on the same coordinate."""
    if new is old:
        return coefficients
    outside = new.breaks[[0, -1]] + 1 / np.where(new.scales[[0, -1]], new.scales[[0, -1]], np.inf)
    x = np.append(_nodes(new.breaks), outside)
    return np.linalg.lstsq(new.at(x), old.at(x) @ coefficients, rcond=1e-8)[0]


def trend(features: Features) -> Array:
    """The coefficients with which splines add up to a straight line. For steps they are 0."""
    if not features.table[:, 3].any():
        return np.zeros(len(features))
    low, high = features.breaks[[0, -1]]
    return carried_over(powers(features.coordinate, (low + high) / 2, high - low, [1]), np.ones(1), features)
