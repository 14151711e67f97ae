"""Initial distributions of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from dcilib.core import Array
from dcilib.errors import InputError

Quantile = Callable[[Array], Array]


class Initial:
    """An initial distribution, seen as the image of a standard normal one, so draws never leave its support.

    Parameters
    ----------
    initial
        A frozen ``scipy.stats.multivariate_normal``, or a list or a dict of 1-D SciPy distributions.
    """

    def __init__(self, initial: Any) -> None:
        self.names = names_of(initial)
        marginals = list(initial.values()) if self.names else initial
        self._marginals, self._inverses = marginals, []
        if isinstance(marginals, list | tuple) and marginals:
            self.dimension = len(marginals)
            keys: Any = self.names or range(len(marginals))
            self._inverses = [_inverses(key, each) for key, each in zip(keys, marginals, strict=True)]
        elif hasattr(initial, "cov_object"):
            self.dimension = initial.dim
            self._mean, self._root = initial.mean, _root(initial.cov)
            if not np.isfinite(self._mean).all():
                raise InputError("The mean of initial has NaN or infinity. Give finite numbers.")
        else:
            raise InputError(
                f"initial is a {type(initial).__name__}. Give scipy.stats.multivariate_normal(mean, cov), or "
                "a list or a dict with a distribution for each parameter, as in [scipy.stats.uniform(0, 1)]."
            )

    def from_normal(self, normal: Array) -> Array:
        """Map (n, dimension) standard normal values to parameters."""
        if not self._inverses:
            return self._mean + normal @ self._root
        parameters = np.empty_like(normal)
        tail = special.ndtr(-np.abs(normal))  # each tail from its own side keeps its digits
        for k, (from_below, from_above) in enumerate(self._inverses):
            above = normal[:, k] > 0
            for rows, inverse in ((above, from_above), (~above, from_below)):
                if rows.any():
                    parameters[rows, k] = inverse(tail[rows, k])
        return parameters

    def to_normal(self, parameters: Array, random: np.random.Generator) -> Array:
        """Undo `from_normal`. Where many points give the same parameters, one of them is drawn."""
        if not self._inverses:
            scale = np.sqrt((self._root**2).sum(axis=0)).clip(1e-300)
            inverse = np.linalg.pinv(self._root / scale, rcond=1e-6)
            free = random.standard_normal(parameters.shape)
            return free + (parameters - self.from_normal(free)) / scale @ inverse
        normal = np.empty_like(parameters)
        for k, (values, marginal) in enumerate(zip(parameters.T, self._marginals, strict=True)):
            # Beside a pole of a density, one float holds as much mass as an atom does.
            before, after = np.nextafter(values, -np.inf), np.nextafter(values, np.inf)
            mass, up_to = getattr(marginal, "pmf", np.zeros_like)(values), marginal.cdf(after)
            within = random.random(len(values)) * np.maximum(mass, up_to - marginal.cdf(before))
            below = up_to - within
            above = (getattr(marginal, "sf", None) or marginal.ccdf)(after) + within
            normal[:, k] = np.sign(above - below) * special.ndtri(np.minimum(below, above).clip(1e-16))
        return normal


def names_of(initial: Any) -> tuple[str, ...] | None:
    """The parameters' names, if `initial` gives any."""
    if not isinstance(initial, Mapping) or not initial:
        return None
    for name in initial:
        if not isinstance(name, str) or name == "sample":
            raise InputError(f"initial names a parameter {name!r}. Name it with text other than 'sample'.")
    return tuple(initial)


def _inverses(key: int | str, marginal: Any) -> tuple[Quantile, Quantile]:
    """The quantile of a lower tail's probability, and of an upper tail's."""
    # SciPy's frozen distributions call them ppf and isf, its newer ones icdf and iccdf.
    from_below: Any = getattr(marginal, "ppf", None) or getattr(marginal, "icdf", None)
    from_above = getattr(marginal, "isf", None) or getattr(marginal, "iccdf", None)
    try:
        median = from_below(0.5)
    except TypeError:  # no distribution, or a family that lacks its shape parameters
        median = np.nan
    if np.ndim(median) or not np.isfinite(median):
        raise InputError(
            f"initial[{key!r}] is not one valid 1-D distribution. Give one with valid numbers, "
            "as in scipy.stats.beta(2, 5)."
        )
    return from_below, from_above or (lambda tail: from_below(np.minimum(1 - tail, np.nextafter(1, 0))))


def _root(covariance: Array) -> Array:
    """A matrix R with R'R = covariance. Unlike Cholesky's it exists for a singular one too."""
    scale = np.sqrt(np.diag(covariance))
    units = np.where(scale > 0, scale, 1.0)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return (vectors * np.sqrt(eigenvalues.clip(0))) @ vectors.T * scale
