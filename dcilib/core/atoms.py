"""Atoms: values that many runs share."""

import numpy as np

from dcilib.core import Array

_LEAST_SHARE, _LEAST_COUNT = 0.02, 5  # of an atom
# An atom must stand out from its neighbours, or far out from the usual value. Else every value of a rounded
# QoI would be one.
_OVER_NEIGHBOURS, _OVER_USUAL = 10, 50
_LOOKED_AT = 2000  # values


def atoms_of(values: Array) -> Array:
    """Values that many runs share exactly, such as zero rainfall. No smooth function can weight one apart."""
    distinct, counts = np.unique(values[:: len(values) // _LOOKED_AT + 1], return_counts=True)
    least = max(_LEAST_SHARE * counts.sum(), _LEAST_COUNT)
    if counts.max() < least:
        return distinct[:0]
    neighbours = np.maximum(np.append(0, counts[:-1]), np.append(counts[1:], 0))
    prominent = (counts >= _OVER_NEIGHBOURS * neighbours) | (counts >= _OVER_USUAL * np.median(counts))
    return distinct[(counts >= least) & prominent]
