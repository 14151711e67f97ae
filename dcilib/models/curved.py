"""Five small problems whose updates are thin, curved or split. Every parameter is standard normal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import norm

Array = NDArray[np.float64]


class Problem(NamedTuple):
    """The first three arguments of `dcilib.adapt`."""

    model: Callable[[Array], dict[str, Array]]
    initial: list[Any]
    observed: dict[str, Any]


def ring(x: Array) -> dict[str, Array]:
    """The squared distance from the origin."""
    return {"square": x[:, 0] ** 2 + x[:, 1] ** 2}


def banana(x: Array) -> dict[str, Array]:
    """The height above a parabola, and the product of two other parameters."""
    return {"bend": x[:, 1] - x[:, 0] ** 2, "product": x[:, 2] * x[:, 3]}


def two_clusters(x: Array) -> dict[str, Array]:
    """The product of two parameters, which is large in two opposite corners."""
    return {"product": x[:, 0] * x[:, 1]}


def epidemic(x: Array) -> dict[str, Array]:
    """The share that is ill on day 20 and at the peak: an SIR model, in Euler steps of a fifth of a day."""
    contact, recovery = 0.5 * np.exp(0.4 * x[:, 0]), 0.15 * np.exp(0.4 * x[:, 1])
    ill = [0.001 * np.exp(x[:, 2])]
    susceptible = 1 - ill[0]
    for _ in range(600):
        infected = contact * susceptible * ill[-1] / 5
        susceptible = susceptible - infected
        ill.append(ill[-1] + infected - recovery * ill[-1] / 5)
    return {"day 20": ill[100], "peak": np.max(ill, axis=0)}


def oscillator(x: Array) -> dict[str, Array]:
    """A damped oscillation at two times."""
    decay, frequency, amplitude = 0.15 * np.exp(0.4 * x[:, 0]), 1 + x[:, 1] / 4, 1 + x[:, 2] / 5
    return {f"time {time}": amplitude * np.exp(-decay * time) * np.cos(frequency * time) for time in (2, 6)}


#: By name. The banana and the two clusters have further parameters, which their QoI ignore.
PROBLEMS = {
    "ring": Problem(ring, [norm()] * 2, {"square": norm(4, 0.05)}),
    "banana": Problem(banana, [norm()] * 6, {"bend": norm(0, 0.05), "product": norm(1, 0.1)}),
    "two clusters": Problem(two_clusters, [norm()] * 10, {"product": norm(8, 0.5)}),
    "epidemic": Problem(epidemic, [norm()] * 3, {"day 20": norm(0.1, 0.005), "peak": norm(0.3, 0.01)}),
    "oscillator": Problem(oscillator, [norm()] * 3, {"time 2": norm(-0.45, 0.02), "time 6": norm(0.1, 0.01)}),
}
