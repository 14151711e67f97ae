"""Choose, one at a time, the constraints that tell the most."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcilib.core.design import Candidate, pick, scores
from dcilib.errors import InputError
from dcilib.problem.options import whole_number
from dcilib.problem.pairs import as_candidates
from dcilib.problem.reading import read
from dcilib.problem.samples import Names, SampleSet, as_dataset, as_names, varying, weighted_columns

_ASSUMED_VARIANCE_RATIO = 0.25


def choose(
    samples: SampleSet, candidates: Sequence[Names] | Mapping[Any, Any], count: int
) -> dict[Any, float]:
    """Pick constraints greedily, each the one that brings all the candidates closest to their observations.

    The picks are made on a Gaussian approximation in normal scores, which sees monotone dependence between
    the QoI and the location and spread of the observations.

    Parameters
    ----------
    samples
        A sample set that holds every candidate QoI. It may be weighted.
    candidates
        A mapping to observations, as for `invert`. Before anything is measured, a list of names or tuples
        of names: the observations are then taken to be half as wide as the predictions.
    count
        How many to pick.

    Returns
    -------
    dict
        The picks in order. Each maps to its gain: how much it lowers the mean KL divergence, in nats, of
        the candidates' observed marginals from the updated ones.

    Examples
    --------
    >>> x, y, noise = np.random.default_rng(0).normal(size=(3, 1000))
    >>> samples = {"left": x + 0.3 * noise, "middle": x, "right": x - 0.3 * noise, "far": y}
    >>> list(choose(samples, list(samples), 2))
    ['middle', 'far']
    """
    dataset = as_dataset(samples)
    candidates = as_candidates(candidates, dataset)
    keys = list(dict.fromkeys(candidates))
    if whole_number("count", count, 1) > len(keys):
        raise InputError(f"count is {count}, but there are only {len(keys)} candidates. Ask for fewer.")
    names = list(dict.fromkeys(name for key in keys for name in as_names(key)))
    columns, weights = weighted_columns(dataset, names)
    predicted = [varying(values, repr(name)) for name, values in zip(names, columns, strict=True)]
    scored = np.array([scores(values, weights, values) for values in predicted])
    mean, covariance = np.average(scored, 1, weights), np.atleast_2d(np.cov(scored, aweights=weights))

    def candidate(key: Names) -> Candidate:
        rows = [names.index(name) for name in as_names(key)]
        if not isinstance(candidates, Mapping):
            return Candidate(rows, mean[rows], _ASSUMED_VARIANCE_RATIO * covariance[np.ix_(rows, rows)])
        reading = read(dataset, as_names(key), candidates[key])
        target = reading.constraints[0].picture.observed
        if target is None or reading.needs_dual or reading.refusal:
            raise InputError(
                f"The candidate {key!r} is categorical, is not a whole distribution free of noise, or lies "
                "wholly outside the samples, so it cannot be ranked. Leave it out."
            )
        points, masses = target
        observed = np.array([scores(predicted[k], weights, row) for k, row in zip(rows, points, strict=True)])
        return Candidate(rows, observed @ masses, np.atleast_2d(np.cov(observed, aweights=masses)))

    return {
        keys[index]: gain for index, gain in pick(mean, covariance, list(map(candidate, keys)), count).items()
    }
