"""Rows that are not independent: observations of the same subjects, and runs in clusters."""

from dataclasses import replace
from functools import reduce
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from dcilib.core import Array
from dcilib.core.constraint import FALSE_ALARM_RATE
from dcilib.errors import InputError
from dcilib.problem.labels import listed
from dcilib.problem.samples import weighted_columns
from dcilib.problem.targets.base import Reading

_LOOKED_AT = 20_000  # rows
_MANY_COPIES = 0.05  # of the distinct values
_OFF_LATTICE = 20  # the usual gap between distinct values over the least. Rounded values have 1, or a few
_MOST_AUTOCORRELATION = 0.15  # which makes errors 16% too narrow
_CHANCE_DEVIATIONS = 4


def share_subjects(readings: list[Reading]) -> None:
    """Number the subjects across targets, so that rows of one subject have one id in all of them.

    Rows go together by the user's ids, or else by the labels of their tables. Plain arrays of one length go
    together by position if their values do. Rows that were sorted column by column have lost their subjects.
    """
    observed = [each for each in readings if each.subjects is not None]
    unlabelled = [each for each in observed if each.subjects and each.subjects.source != "ids"]
    ordered = [each for each in unlabelled if _is_sorted(each)]

    def family(reading: Reading) -> tuple[str, int]:
        assert reading.subjects is not None
        if len(ordered) > 1 and any(each is reading for each in ordered):
            return "sorted", id(reading)
        return reading.subjects.source, len(reading.subjects.labels) * (reading.subjects.source == "array")

    first = 0
    for (source, _), found in groupby(sorted(observed, key=family), family):
        members = list(found)
        shared = source == "ids" or (len(members) > 1 and (source == "table" or _go_together(members)))
        if shared and source == "array":
            members[0].notes.append(
                f"The observations of {listed(each.label for each in members)} go together row by row, "
                "so the "
                "errors take each row as one subject. To say otherwise, give ids in dcilib.Observations."
            )
        labels = [each.subjects.labels for each in members if each.subjects]
        union = reduce(lambda a, b: a if a.equals(b) else a.append(b).unique(), labels)
        for reading, own in zip(members, labels, strict=True):
            numbers = first + union.get_indexer(own) if shared else None
            for each in reading.constraints:
                assert each.rows is not None
                each.rows = replace(each.rows, ids=None if numbers is None else numbers[each.rows.ids])
        first += len(union)


def _is_sorted(reading: Reading) -> bool:
    index = pd.Index(reading.subjects.values[:_LOOKED_AT] if reading.subjects else [])
    return index.is_monotonic_increasing or index.is_monotonic_decreasing


def _go_together(readings: list[Reading]) -> bool:
    """Whether any two columns, or all of them on average, have a rank correlation beyond chance."""
    columns = [each.subjects.values[:_LOOKED_AT] for each in readings if each.subjects]
    if len(set(map(len, columns))) > 1:
        return False
    ranks = np.array([pd.Series(values).rank() for values in columns])
    ranks = ranks[np.ptp(ranks, axis=1) > 0]
    if len(ranks) < 2:
        return False
    scores = np.corrcoef(ranks)[np.triu_indices(len(ranks), 1)] * np.sqrt(ranks.shape[1] - 1)
    limit = -ndtri(FALSE_ALARM_RATE / 2 / np.array([len(scores), 1]))
    return bool((np.abs([np.abs(scores).max(), scores.sum() / np.sqrt(len(scores))]) > limit).any())


def cluster_codes(dataset: xr.Dataset, name: Any) -> Array | None:
    """The number of each run's cluster, for the runs that have weight."""
    if name is None:
        return None
    if not isinstance(name, str):
        raise InputError(
            "clusters must name a variable of the samples. Add one that holds each run's cluster."
        )
    codes, levels = pd.factorize(weighted_columns(dataset, [name])[0][0])
    if missing := np.count_nonzero(codes < 0):
        raise InputError(f"The cluster {name!r} is missing for {missing:,} samples. Give each sample one.")
    if len(levels) < 2:
        raise InputError(
            f"All samples lie in one cluster of {name!r}, which leaves nothing to take an error from. "
            "Use smaller clusters."
        )
    return codes


def dependence_notes(readings: list[Reading], weights: Array) -> list[str]:
    """A remark if the first QoI of all the runs shows them to be copies, or a chain."""
    whole = [
        each
        for reading in readings
        for each in reading.constraints
        if each.members is None and each.scope.levels is None
    ]
    if not whole:
        return []
    values, weights, name = whole[0].points[0, :_LOOKED_AT], weights[:_LOOKED_AT], whole[0].scope.names[0]
    remedy = (
        "The errors count them as independent, and may be too narrow. "
        "Give invert clusters=, with a variable that"
    )
    distinct, counts = np.unique(values, return_counts=True)
    gaps = np.diff(distinct)
    if np.mean(counts > 1) > _MANY_COPIES and len(gaps) and np.median(gaps) > _OFF_LATTICE * gaps.min():
        return [
            f"Runs seem to be repeated: many have the very same {name!r}. {remedy} numbers the distinct runs."
        ]
    # Ranks keep outliers from deciding. Runs that are sorted, or lie on a grid, have not come from a chain.
    ranks = np.argsort(np.argsort(values)) if len(distinct) == len(values) else distinct.searchsorted(values)
    terms = weights * (ranks - np.average(ranks, weights=weights))
    autocorrelation = terms[1:] @ terms[:-1] / (terms @ terms + 1e-300)
    rising = np.mean(np.diff(values) >= 0)
    if (
        autocorrelation > max(_MOST_AUTOCORRELATION, _CHANCE_DEVIATIONS / np.sqrt(len(values)))
        and 0.1 < rising < 0.9
    ):
        return [
            f"Neighbouring runs are alike in {name!r}, as in a Markov chain (autocorrelation "
            f"{autocorrelation:.2f}). "
            f"{remedy} numbers blocks of runs much longer than the chain's memory."
        ]
    return []
