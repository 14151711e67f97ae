"""Values that repeat: atoms of the model, and observations that were rounded."""

import numpy as np

from dcilib.core import Array

_LEAST_SHARE, _LEAST_COUNT = 0.02, 5  # of an atom
# An atom must stand out from its neighbours, or far out from the usual value. Else every value of a rounded
# QoI would be one.
_OVER_NEIGHBOURS, _OVER_USUAL = 10, 50
_LOOKED_AT = 2000  # values
_LAST_DIGITS = 1e-11  # by which differences of rounded numbers miss each other
_LEAST_HEAPS = 3  # fewer repeated values show no lattice
_LEAST_ON_LATTICE = 0.25  # of the gaps between heaps; a small sample leaves many steps without a heap
_ON_LATTICE = 1e-2  # of a step, which leaves room for float32 and for converted units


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
    distinct = ordered[np.append(True, np.diff(ordered) > _LAST_DIGITS * np.abs(ordered[1:]))]
    recorded, ordered = (distinct[distinct.searchsorted(each, "right") - 1] for each in (observed, ordered))
    values, counts = np.unique(runs[:_LOOKED_AT], return_counts=True)
    heaps = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    heaps = heaps[~np.isin(heaps.astype(np.float32), values[counts > 1].astype(np.float32))]
    if (steps := _steps_around(heaps)) is None:
        return observed
    # A step ends where the runs do: a rounded zero is not negative if no run is.
    low = np.maximum(heaps - steps[:-1] / 2, np.minimum(heaps, runs.min()))
    high = np.minimum(heaps + steps[1:] / 2, np.maximum(heaps, runs.max()))

    rows = random.permutation(np.flatnonzero(np.isin(recorded, heaps)))
    rows = rows[np.argsort(recorded[rows], kind="stable")]
    own = heaps.searchsorted(recorded[rows])
    totals = np.bincount(own, masses[rows])
    levels = (np.cumsum(masses[rows]) - masses[rows] / 2 - (np.cumsum(totals) - totals)[own]) / totals[own]
    widths, touching = (steps[:-1] + steps[1:]) / 2, np.isclose(steps[1:-1], np.diff(heaps), _ON_LATTICE, 0)
    densities, empty = totals / widths, masses.mean() / 2 / widths
    below, above = np.append(0, densities[:-1] * touching), np.append(densities[1:] * touching, 0)
    slopes = (np.log((above + empty) / (below + empty)) / 2)[own] + 1e-9
    spread = observed.copy()
    spread[rows] = low[own] + (high - low)[own] * np.log1p(levels.clip(0, 1) * np.expm1(slopes)) / slopes
    return spread


def _steps_around(heaps: Array) -> Array | None:
    """The step of the rounding below each heap, and above the last. None if the heaps show no lattice.

    A gap is a step if the next one on either side is as wide. So the step may change along the line, as it
    does for significant digits. Any other gap has the step that is nearest to it.
    """
    if len(heaps) < _LEAST_HEAPS:
        return None
    gaps = np.diff(heaps)
    repeats = np.isclose(gaps[1:], gaps[:-1], _ON_LATTICE, 0)
    are_steps = np.append(False, repeats) | np.append(repeats, False)
    if are_steps.mean() < _LEAST_ON_LATTICE:
        return None
    places = np.flatnonzero(are_steps)
    nearest = places[((places[1:] + places[:-1]) / 2).searchsorted(np.arange(-1, len(heaps)))]
    return np.minimum(gaps[nearest], np.pad(gaps, 1, constant_values=np.inf))
