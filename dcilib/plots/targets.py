"""Draw weighted samples beside whatever can be drawn of a target."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from dcilib.core import Array, standins
from dcilib.plots.drawing import LOOKS, as_text, axes_or_new, draw_curves, finish, span_of
from dcilib.problem.pairs import one_pair
from dcilib.problem.reading import read
from dcilib.problem.samples import SampleSet, as_dataset, weighted_columns, weights_of
from dcilib.problem.targets.base import Picture
from dcilib.results.record import as_initial

_OBSERVED = LOOKS["observed"]["color"]
_HEADROOM = 0.1  # of the axes' height, for each entry of a legend that would otherwise cover the curves


class View(NamedTuple):
    """A constraint's picture, with the columns and weights of its samples. `within` names its subgroup.

    `measured` are the columns with a draw of any noise added.
    """

    picture: Picture
    names: list[str]
    columns: list[Array]
    measured: list[Array]
    initial: Array
    updated: Array
    within: str


def fit(
    result: SampleSet,
    name: str,
    target: Any,
    ax: Axes | None = None,
    *,
    smooth: bool = True,
    initial: bool = True,
) -> Axes:
    """Compare the updated distribution of one QoI with its target.

    Quantiles are drawn as points on the cumulative distribution, and moments as a line and a band. With
    noise, it is the curve "updated + noise" that should follow the observations.

    Parameters
    ----------
    result
        What `invert` returned, or any sample set.
    name, target
        A QoI and its target, in any form that `invert` takes. It need not have been a constraint.
    smooth
        Draw kernel density estimates, as the paper does. Histograms instead hide no misfit.
    initial
        Draw the predicted distribution, which is that of the initial samples, too.
    """
    dataset = as_dataset(result)
    name, target = one_pair(dataset, name, target)
    return draw_fit(next(views(dataset, (name,), target)), 0, axes_or_new(ax), smooth, initial)


def views(result: xr.Dataset, names: tuple[str, ...], target: Any) -> Iterator[View]:
    start = as_initial(result)
    initial = weights_of(start)
    initial, updated = initial[initial > 0], weights_of(result)[initial > 0]
    for each in read(start, names, target).constraints:
        own_names, columns = each.scope.names, list(each.points)
        if each.scope.levels is not None:
            columns = list(map(each.own, weighted_columns(start, own_names)[0]))
        if each.scope.projection is not None:
            own_names = [f"component {number}" for number in range(1, len(columns) + 1)]
        measured = list(standins.measured(each.points, each.picture.noise))
        yield View(
            each.picture,
            own_names,
            columns,
            measured,
            each.own(initial),
            each.own(updated),
            each.scope.within,
        )


def draw_fit(view: View, axis: int, ax: Axes, smooth: bool = True, initial: bool = True) -> Axes:
    """Draw one of a constraint's QoI."""
    picture, values, label = view.picture, view.columns[axis], view.names[axis] + view.within
    weights = {"predicted": view.initial, "updated": view.updated} if initial else {"updated": view.updated}
    weights = {kind: each for kind, each in weights.items() if each.any()}
    if picture.shares is not None:
        _bars(ax, picture.shares, axis, values, weights)
        return finish(ax, label, "share")
    sets: dict[str, SampleSet] = {kind: {"q": values, "r_value": each} for kind, each in weights.items()}
    if picture.quantiles is not None:
        _quantiles(ax, *picture.quantiles, values, weights, span_of(sets, "q"))
        return finish(ax, label, "cumulative probability")
    if picture.observed is not None:
        _densities(ax, view, axis, sets, smooth)
        return finish(ax, label, "density")
    draw_curves(ax, sets, "q", span_of(sets, "q"), smooth and len(np.unique(values[:1000])) > 2)
    _marks(ax, view, axis)
    ax.set_ylim(0, ax.get_ylim()[1] / (1 - _HEADROOM * -(-len(ax.get_legend_handles_labels()[0]) // 2)))
    return finish(ax, label, "density", ncols=2, loc="upper center", columnspacing=1)


def _densities(ax: Axes, view: View, axis: int, sets: dict[str, SampleSet], smooth: bool) -> None:
    assert view.picture.observed is not None
    points, masses = view.picture.observed
    sets = {"observed": {"q": points[axis], "r_value": masses}} | sets
    if view.picture.noise is not None:
        sets["updated + noise"] = {"q": view.measured[axis], "r_value": view.updated}
    span = span_of(sets, "q")
    if view.picture.density is not None:
        grid = np.linspace(*span, 400)
        ax.plot(grid, view.picture.density(grid[None]), label="observed", **LOOKS["observed"])
        del sets["observed"]
    draw_curves(ax, sets, "q", span, smooth)


def _quantiles(
    ax: Axes, at: Array, levels: Array, values: Array, weights: dict[str, Array], span: tuple[float, float]
) -> None:
    order, grid = np.argsort(values), np.union1d(np.linspace(*span, 400), at)
    for kind, each in weights.items():
        cumulative = np.append(0, np.cumsum(each[order]) / each.sum())
        ax.plot(grid, cumulative[values[order].searchsorted(grid, "right")], label=kind, **LOOKS[kind])
    ax.plot(at, levels, "o", color=_OBSERVED, label="observed")


def _marks(ax: Axes, view: View, axis: int) -> None:
    """A line for a stated mean, and a band for a spread or a range."""
    picture, limits = view.picture, ax.get_xlim()

    def band(ends: Array, label: str) -> None:
        ax.axvspan(*np.clip(ends, *limits), color=_OBSERVED, alpha=0.12, linewidth=0, label=label)

    if picture.ranges is not None:
        band(picture.ranges[axis], "allowed")
    if picture.means is None:
        return
    low, high = picture.means[axis]
    if low == high:
        ax.axvline(low, label="observed mean", **LOOKS["observed"])
    else:
        band(picture.means[axis], "range of the mean")
    if view.updated.any():
        reached = np.average(view.columns[axis], weights=view.updated)
        ax.plot(
            reached, 0, "^", color=LOOKS["updated"]["color"], clip_on=False, zorder=3, label="updated mean"
        )
    if picture.spreads is not None and np.ptp(picture.spreads[axis]) == 0:
        band(low + picture.spreads[axis] * [-1, 1], "observed ± std")


def _bars(ax: Axes, wanted: pd.Series, axis: int, values: Array, weights: dict[str, Array]) -> None:
    shares = {kind: pd.Series(each / each.sum()).groupby(values).sum() for kind, each in weights.items()}
    shares["observed"] = wanted.groupby(level=axis).agg(lambda own: own.sum(skipna=False))
    ordered, width = shares["observed"].index, 0.8 / len(shares)
    for k, (kind, share) in enumerate(shares.items()):
        places = np.arange(len(ordered)) - 0.4 + (k + 0.5) * width
        ax.bar(places, share.reindex(ordered, fill_value=0.0), width, label=kind, color=LOOKS[kind]["color"])
    ax.set_xticks(range(len(ordered)), map(as_text, ordered))
