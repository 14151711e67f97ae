"""A problem whose answer is known by construction.

Choose factors f_i, and let the truth be the initial distribution times the product of the f_i(Q_i). That has
the form of an I-projection, so it is the I-projection onto its own marginals. A pool of a million samples,
weighted by the factors, gives the true means and supplies the observations. dcilib plays no part in it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

POOL = 1_000_000
Columns = dict[str, np.ndarray]


class Truth:
    """The weighted pool."""

    def __init__(self, problem: "Problem", size: int = POOL) -> None:
        self.columns = problem.draw(np.random.default_rng(2**40), size)
        weights = problem.factors(self.columns)
        self.weights = weights / weights.sum()
        self._cumulative = np.cumsum(self.weights)

    def mean(self, name: str) -> float:
        return float(self.weights @ self.columns[name])

    def std(self, name: str) -> float:
        return float(np.sqrt(self.weights @ (self.columns[name] - self.mean(name)) ** 2))

    def quantile(self, name: str, levels: Any) -> Any:
        return np.quantile(self.columns[name], levels, weights=self.weights, method="inverted_cdf")

    def observe(self, random: np.random.Generator, count: int) -> Columns:
        """A new experiment: independent draws of every variable."""
        rows = self._cumulative[:-1].searchsorted(random.random(count))
        return {name: values[rows] for name, values in self.columns.items()}


@dataclass(frozen=True)
class Problem:
    """`targets` makes the constraints of one trial.

    A `well_posed` problem has enough samples and observations that an objection is a false alarm. For
    Algorithm 1 that holds only if it is `smooth` too; otherwise its smoothing does miss, and should be
    objected to. An `impossible` one has no answer, so it must never be called Sound.
    """

    family: str
    name: str
    outputs: Callable[[np.ndarray, np.ndarray, np.ndarray], Columns]
    factors: Callable[[Columns], np.ndarray]
    targets: Callable[[Truth, np.random.Generator], Any]
    samples: int = 5000
    well_posed: bool = True
    smooth: bool = False
    impossible: bool = False
    kept: Callable[[Columns], np.ndarray] | None = None  # the samples that the user has, if not all
    methods: tuple[str, ...] = ("iterative", "dual")  # or "default", which passes no method
    options: dict[str, Any] = field(default_factory=dict)  # for invert
    runs: Callable[[np.random.Generator], Columns] | None = None  # in place of independent draws
    replicated: bool = False  # judge percentiles and contrasts from the replicates, in place of means

    def draw(self, random: np.random.Generator, count: int) -> Columns:
        """Three standard normal parameters, and the model's outputs."""
        x, y, z = random.normal(size=(3, count))
        return {"x": x, "y": y, "z": z, **self.outputs(x, y, z)}
