"""Values that repeat: atoms of the model, and observations that were rounded."""

import numpy as np

from dcilib.core import Array

_LEAST_SHARE, _LEAST_COUNT = 0.02, 5  # of an atom
# An atom must stand out from its neighbours, or far out from the usual value. Else every value of a rounded
# QoI would be one.
_OVER_NEIGHBOURS, _OVER_USUAL = 10, 50
_LOOKED_AT = 2000  # values
_LEAST_HEAPS = 3  # fewer repeated values show no lattice
_ON_LATTICE = 1e-3  # of a step, which leaves room for float32 and for converted units


def atoms_of(values: Array) -> Array:
    """Values that many runs share exactly, such as zero rainfall. No smooth function can weight one apart."""
    distinct, counts = np.unique(values[:: len(values) // _LOOKED_AT + 1], return_counts=True)
    least = max(_LEAST_SHARE * counts.sum(), _LEAST_COUNT)
    if counts.max() < least:
        return distinct[:0]
    neighbours = np.maximum(np.append(0, counts[:-1]), np.append(counts[1:], 0))
    prominent = (counts >= _OVER_NEIGHBOURS * neighbours) | (counts >= _OVER_USUAL * np.median(counts))
    return distinct[(counts >= least) & prominent]


def unrounded(observed: Array, masses: Array, runs: Array, random: np.random.Generator) -> Array:
    """Spread observations that were rounded, all or some, over the step that each stands for.

    Within a step their density is exponential, with the slope that the two neighbouring steps show. That
    takes back the variance that rounding adds, as Sheppard's correction does. Values that the runs share are
    kept.
    """
    if np.diff(np.sort(observed[:: len(observed) // _LOOKED_AT + 1])).all():  # spares a long sort
        return observed
    ordered = np.sort(observed)
    heaps = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    if len(heaps) < _LEAST_HEAPS:
        return observed
    values, counts = np.unique(runs[:_LOOKED_AT], return_counts=True)
    shared = values[counts > 1].astype(np.float32)
    heaps = heaps[~np.isin(heaps.astype(np.float32), shared)]
    if len(heaps) < _LEAST_HEAPS:
        return observed
    gaps = np.diff(heaps)
    middle = np.argsort(gaps)[(len(gaps) - 1) // 2]
    step, origin = gaps[middle], heaps[middle]
    cells = np.round((observed - origin) / step)
    rounded = np.abs((observed - origin) / step - cells) < _ON_LATTICE * (1 + np.abs(cells) / 10)
    rounded &= ~np.isin(observed.astype(np.float32), shared)
    if (
        np.isin(heaps, observed[rounded]).mean() < 0.5
        or np.count_nonzero(np.abs(gaps / step - 1) < _ON_LATTICE) < 2
    ):
        return observed

    rows = random.permutation(np.flatnonzero(rounded))
    rows = rows[np.argsort(cells[rows], kind="stable")]
    distinct, own = np.unique(cells[rows], return_inverse=True)
    totals = np.bincount(own, masses[rows])
    levels = (np.cumsum(masses[rows]) - masses[rows] / 2 - (np.cumsum(totals) - totals)[own]) / totals[own]
    below, above = (
        np.where(np.isin(distinct + side, distinct), np.interp(distinct + side, distinct, totals), 0)
        for side in (-1, 1)
    )
    half = masses.mean() / 2
    slopes = (np.log((above + half) / (below + half)) / 2)[own] + 1e-9
    # A step ends where the runs do: a rounded zero is not negative if no run is.
    low = np.maximum(observed[rows] - step / 2, np.minimum(observed[rows], runs.min()))
    high = np.minimum(observed[rows] + step / 2, np.maximum(observed[rows], runs.max()))
    spread = observed.copy()
    spread[rows] = low + (high - low) * np.log1p(levels.clip(0, 1) * np.expm1(slopes)) / slopes
    return spread
