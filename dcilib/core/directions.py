"""The lines along which a joint constraint is fitted and checked."""

from itertools import combinations

import numpy as np

from dcilib.core import Array

_LEAST_SPREAD = 1e-4  # along a direction with less, collinear QoI vary only by rounding
_PLANE_ANGLES = np.pi / 6 * np.array([1, 2, 4, 5])  # with the two diagonals, six evenly spread lines


def directions_of(observed: Array, masses: Array) -> Array:
    """Rows that project the QoI onto lines: the axes first, then oblique ones.

    The squares of these projections span all quadratics, so they pin down the covariance.
    """
    dimension = len(observed)
    axes = list(np.eye(dimension))
    if dimension == 1:
        return np.array(axes)
    covariance = np.cov(observed, aweights=masses, ddof=0)
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)

    def spread(row: Array) -> float:
        return float(np.sqrt(max(row @ correlation @ row, 1e-30)))

    oblique = list(np.linalg.eigh(correlation)[1].T) if dimension > 2 else []
    for a, b in combinations(axes, 2):
        oblique += [a + b, a - b]
        if dimension == 2 and min(spread(a + b), spread(a - b)) > _LEAST_SPREAD:
            along, across = (a + b) / spread(a + b), (a - b) / spread(a - b)
            oblique += [np.cos(angle) * along + np.sin(angle) * across for angle in _PLANE_ANGLES]
    return np.array(axes + [row / scale for row in oblique if spread(row) > _LEAST_SPREAD])
