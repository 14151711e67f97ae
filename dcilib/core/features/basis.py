"""Many features, held at a set of points without the dense matrix of their values."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dcilib.compiled.jit import frozen, over_spans, threaded
from dcilib.core import Array
from dcilib.core.features.piecewise import Features, add_cubics, add_power_sums, fill, locate
from dcilib.core.weights import systematic, thin

_CHUNK = 32_768  # points whose running totals stay in the processor's cache
# A covariance is taken on as many rows as this many multiplications allow, within the next two limits.
_COVARIANCE_WORK = 2e8
_MOST_ROWS, _LEAST_ROWS_EACH = 20_000, 6
_WORTH_TWO_THREADS = 2e7  # multiplications
_MORE_FOR_MOMENTS = 5  # times as many rows. Moments are met to ten digits, so a better Hessian saves passes
_MANY_INTERVALS, _RAKINGS = 40, 3  # splines have fewer intervals
_ROWS_PER_CATEGORY = 40  # of the second largest set of them, which is drawn from by chance
_RAREST = 1e-6  # an interval with less weight is not worth its own rows in a covariance
_TINY = 1e-100


class Group(NamedTuple):
    """Features of `points`, which are those of the `members`. They are zero at any other point."""

    features: Sequence[Features]
    points: Array
    members: Array | None = None


class _Located(NamedTuple):
    """Points outside the subgroup lie in one more interval, after the features' own."""

    x: Array
    intervals: Array
    origins: Array
    scales: Array
    table: Array
    columns: slice

    def where(self, rows: slice) -> tuple[Array, Array, Array, Array]:
        return self.x[rows], self.intervals[rows], self.origins, self.scales


class Basis:
    """The features b of several groups at `count` points. `spans` gives each group's columns.

    A feature is always used less a centre, which is subtracted within its subgroup only.
    """

    def __init__(self, groups: Sequence[Group], count: int) -> None:
        self.count, self.size = count, 0
        self.spans: list[slice] = []
        self._located: list[_Located] = []
        for features, points, members in groups:
            first = self.size
            for each in features:
                self._located.append(_located(each, points, members, slice(self.size, self.size + len(each))))
                self.size += len(each)
            self.spans.append(slice(first, self.size))

    def combine(self, coefficients: Array, centres: Array) -> Array:
        """(b - centres) . coefficients, at each point."""
        cubics = [np.zeros((len(each.origins), 4)) for each in self._located]
        for each, cubic in zip(self._located, cubics, strict=True):
            own, inside = coefficients[each.columns], cubic[: len(each.table)]
            np.matmul(each.table, own, out=inside)
            inside[:, 0] -= centres[each.columns] @ own
        return self._add(cubics)

    def means(self, weights: Array) -> tuple[Array, Array]:
        """For each feature: its weighted mean within its subgroup, and that subgroup's weight."""
        means, shares = np.empty(self.size), np.empty(self.size)
        for each, sums in zip(self._located, self._power_sums(weights), strict=True):
            own = sums[: len(each.table)]
            shares[each.columns] = share = own[:, 0].sum() + _TINY
            means[each.columns] = own.ravel() @ each.table.reshape(own.size, -1) / share
        return means, shares

    def matrix(self, rows: Array, centres: Array) -> Array:
        """b - centres at some points, over (point, feature)."""
        found = np.empty((len(rows), self.size))
        for each in self._located:
            x, intervals, table = frozen(each.x[rows]), each.intervals[rows], _centred(each, centres)
            fill(x, intervals, each.origins, each.scales, table, found, each.columns.start)
        return found

    def products(
        self, weights: Array, centres: Array, mean: Array | float = 0.0, most: int = _MOST_ROWS
    ) -> Array:
        """The weighted sums of the products of b - centres - mean. Of many points, some are used."""
        rows, weights = self.thinned(weights, min(_COVARIANCE_WORK / max(self.size, 1) ** 2, most))

        def of_block(block: slice) -> tuple[Array, Array]:
            scaled = self.matrix(rows[block], centres)
            sums = weights[block] @ scaled
            scaled *= np.sqrt(weights[block])[:, None]
            return sums, scaled.T @ scaled

        middle = len(rows) // 2 if len(rows) * self.size**2 > _WORTH_TWO_THREADS else 0
        blocks = threaded(of_block, [slice(middle, None), *[slice(middle)] * bool(middle)])
        sums, products = (sum(parts[1:], parts[0]) for parts in zip(*blocks, strict=True))
        # The mean is taken off afterwards, which spares a pass over the matrix.
        cross = np.outer(sums - weights.sum() * mean / 2, mean + np.zeros(self.size))
        return products - cross - cross.T

    def thinned(self, weights: Array, most: float = _MOST_ROWS) -> tuple[Array, Array]:
        """Rows, with weights that stand in for all. Each interval gets some, so that no tail is lost."""
        sizes = sorted(len(each.origins) for each in self._located)
        size = int(max(most, _LEAST_ROWS_EACH * self.size, _ROWS_PER_CATEGORY * sum(sizes[-2:-1])))
        if self.count <= size:
            return np.arange(self.count), weights
        if all(len(each.origins) == 1 for each in self._located):
            return thin(weights, _MORE_FOR_MOMENTS * size)
        masses = [sums[:, 0] for sums in self._power_sums(weights)]
        rarities = [np.outer(1 / (each + _RAREST * each.sum()) / len(each), [1, 0, 0, 0]) for each in masses]
        importance = self._add(rarities) + 1 / weights.sum()
        # Among many categories, chance would leave some without a row. So those are drawn from in turn, and
        # each is then given its own weight again.
        many = [
            (each.intervals, own)
            for each, own in zip(self._located, masses, strict=True)
            if len(own) > _MANY_INTERVALS
        ]
        chances = weights * importance
        if not many:
            rows, stand_ins = thin(chances, size)
            return rows, stand_ins / importance[rows]
        order = np.lexsort([each for each, _ in sorted(many, key=lambda pair: len(pair[1]))])
        rows = order[np.unique(systematic(chances[order], size))]
        stand_ins = np.maximum(chances[rows], chances.sum() / size) / importance[rows]
        for intervals, own in many * _RAKINGS:
            stand_ins *= (own / (np.bincount(intervals[rows], stand_ins, len(own)) + _TINY))[intervals[rows]]
        return rows, stand_ins

    def _add(self, cubics: list[Array]) -> Array:
        total = np.zeros(self.count)

        def add_span(start: int, stop: int) -> None:
            for rows in _chunks(start, stop):
                for each, own in zip(self._located, cubics, strict=True):
                    add_cubics(*each.where(rows), own, total[rows])

        over_spans(add_span, self.count)
        return total

    def _power_sums(self, weights: Array) -> list[Array]:
        weights = frozen(weights)

        def of_span(start: int, stop: int) -> list[Array]:
            sums = [np.zeros((len(each.origins), 4)) for each in self._located]
            for rows in _chunks(start, stop):
                for each, own in zip(self._located, sums, strict=True):
                    add_power_sums(*each.where(rows), weights[rows], own)
            return sums

        first, *others = over_spans(of_span, self.count)
        return [sum(parts, own) for own, *parts in zip(first, *others, strict=True)]


def _chunks(start: int, stop: int) -> Iterator[slice]:
    return (slice(first, min(first + _CHUNK, stop)) for first in range(start, stop, _CHUNK))


def _located(features: Features, points: Array, members: Array | None, columns: slice) -> _Located:
    x = frozen(features.coordinate(points))
    intervals, origins, scales = locate(x, features.breaks), features.origins, features.scales
    if members is not None:
        all_x, all_intervals = np.zeros(len(members)), np.full(len(members), len(origins), np.uint16)
        all_x[members], all_intervals[members] = x, intervals
        x, intervals, origins, scales = (
            frozen(all_x),
            all_intervals,
            np.append(origins, 0),
            np.append(scales, 0),
        )
    return _Located(x, intervals, origins, scales, features.table, columns)


def _centred(located: _Located, centres: Array) -> Array:
    own = len(located.table)
    table = np.zeros((len(located.origins), *located.table.shape[1:]))
    table[:own] = located.table
    table[:own, 0] -= centres[located.columns]
    return table
