"""The look of the plots, and the steps that they share."""

from typing import Any

import numpy as np
from matplotlib import cycler  # type: ignore[attr-defined]
from matplotlib.axes import Axes
from scipy import sparse

from dcilib import results
from dcilib.core import Array
from dcilib.problem.samples import SampleSet, as_dataset, finite, weighted_columns

# Okabe and Ito's colours, which colour-blind readers can tell apart; the lines differ in grey too.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#8C8C8C"
LOOKS: dict[str, dict[str, Any]] = {
    "initial": {"color": GREY, "linestyle": ":"},
    "predicted": {"color": GREY, "linestyle": ":"},
    "updated + noise": {"color": GREEN, "linestyle": "-."},
    "observed": {"color": ORANGE, "linestyle": "-"},
    "updated": {"color": BLUE, "linestyle": "--"},
}
_BINS = 40
_BAND_ERRORS = 2  # standard errors each way

STYLE: dict[str, Any] = {
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000", GREY]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.dpi": 150,
    "figure.figsize": (5.2, 2.8),
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots()[1]
    return ax


def as_text(name: object) -> str:
    return str(name).replace("$", r"\$")  # a name is never mathematics


def finish(ax: Axes, name: str, quantity: str, **legend: Any) -> Axes:
    ax.set(xlabel=as_text(name), ylabel=quantity)
    ax.legend(**legend)
    return ax


def weighted_values(samples: SampleSet, name: str) -> tuple[Array, Array]:
    (values,), weights = weighted_columns(as_dataset(samples), [name])
    return finite(values, repr(name)), weights


def span_of(sets: dict[str, SampleSet], name: str) -> tuple[float, float]:
    """Where the sets have nearly all their mass, cutting heavy tails short."""
    ends = []
    for samples in sets.values():
        values, weights = weighted_values(samples, name)
        least, low, high, most = np.quantile(
            values, [0.001, 0.1, 0.9, 0.999], weights=weights, method="inverted_cdf"
        )
        ends += [max(least, low - 2 * (high - low)), min(most, high + 2 * (high - low))]
    margin = 0.08 * np.ptp(ends) or 0.5
    return min(ends) - margin, max(ends) + margin


def aligned(span: tuple[float, float], ends: Array) -> tuple[float, float]:
    """A nearby span, in which no bin of a histogram straddles either end of a range."""
    inside, width = np.unique(ends[(span[0] < ends) & (ends < span[1])]), (span[1] - span[0]) / _BINS
    if not len(inside):
        return span
    before = round((inside[0] - span[0]) / width)
    if len(inside) == 2:
        width = np.ptp(inside) / max(np.ptp(inside) // width, 1)
    return inside[0] - before * width, inside[0] + (_BINS - before) * width


def draw_curves(
    ax: Axes, sets: dict[str, SampleSet], name: str, span: tuple[float, float], smooth: bool
) -> None:
    for kind, samples in sets.items():
        if smooth:
            grid = np.linspace(*span, 400)
            ax.plot(grid, results.density(samples, name, grid), label=kind, **LOOKS[kind])
        else:
            values, weights = weighted_values(samples, name)
            masses, edges = np.histogram(values, _BINS, span, weights=weights / weights.sum())
            ax.stairs(masses / np.diff(edges), edges, label=kind, linewidth=1.5, **LOOKS[kind])
    ax.set_xlim(span)
    for line in ax.lines:  # unlike a fixed limit, this lets shared axes grow
        line.sticky_edges.y.append(0)
    ax.update_datalim([(span[0], 0)])


def draw_band(ax: Axes, values: Array, weights: Array, replicates: Array, span: tuple[float, float]) -> None:
    """Shade the error of the updated histogram. The `replicates` are weights over (replicate, value)."""
    masses, edges = np.histogram(values, _BINS, span, weights=weights / weights.sum())
    inside = np.flatnonzero((values >= edges[0]) & (values <= edges[-1]))
    bins = edges[1:-1].searchsorted(values[inside], "right")
    membership = sparse.csr_array((np.ones(len(inside)), (bins, inside)), (_BINS, len(values)))
    errors = _BAND_ERRORS * np.std(membership @ replicates.T / replicates.sum(axis=1), axis=1, ddof=1)
    low, high = np.maximum([masses - errors, masses + errors], 0) / np.diff(edges)
    ax.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.2, linewidth=0, gid="band")
