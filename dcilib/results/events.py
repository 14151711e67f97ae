"""The standard errors of variables that are only 0 or 1."""

import numpy as np

from dcilib.core import Array

_VANISHED = 1e-6  # a chance that the weights have taken away


def initial_chances(table: Array, initial: Array) -> Array:
    """For each column that holds only 0 and 1, the chance of the rarer of them; NaN for any other.

    A number that is always 1 is more likely a constant.
    """
    is_zero, chances = table == 0, np.full(table.shape[1], np.nan)
    events = (is_zero | (table == 1)).all(axis=0) & (is_zero.any(axis=0) | (table.dtype.kind == "b"))
    chances[events] = np.average(is_zero[:, events], 0, initial)
    return np.minimum(chances, 1 - chances)


def errors_of_chances(errors: Array, spreads: Array, before: Array, runs: float, subjects: float) -> Array:
    """The error of a rare event shrinks with its estimate, so a low estimate would look too sure.

    As in Agresti and Coull's (1998) interval, the error is taken at a chance with two more events, among the
    (spread / error)^2 subjects that it is worth, or among the fewest real ones if that gives less.

    By the rule of three, an event that no run shows may still have a chance of 3 in as many runs. If a
    target's `subjects` did not show it, that is 3 in as many of those, up to the chance that it had `before`.
    """
    variances = np.maximum(spreads, 1e-12) ** 2
    widened = errors * np.sqrt(1 + 2 * (1 - 4 * variances) * (errors / variances) ** 2)
    least = min(runs, subjects)
    widened = np.minimum(widened, np.maximum(errors, np.sqrt((variances + 2 / least) / least)))
    unseen = np.where(before > 0, np.minimum(3 / subjects, before), 3 / runs) / 1.96
    return np.where(variances < _VANISHED, np.fmax(errors, unseen), widened)
