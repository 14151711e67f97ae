"""The noise of measurements, as draws of it."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from dcilib.core import Array
from dcilib.core.weights import systematic
from dcilib.errors import InputError
from dcilib.problem.targets.distribution import draws_of, quantile_function

_NOISE_LEVELS = (np.arange(4096) + 0.5) / 4096


def noise_draws(names: tuple[str, ...], noise: Any, observations: int | None) -> Array | None:
    """Draws of the noise over (QoI, draw), or None if it is zero."""
    label, count = ", ".join(names), len(_NOISE_LEVELS)
    if hasattr(noise, "keys") and not hasattr(noise, "pdf") and set(noise.keys()) & set(names):
        if unknown := [key for key in noise.keys() if key not in names]:  # noqa: SIM118
            raise InputError(f"The noise names {unknown[0]!r}, which is not one of {label!r}. Correct it.")
        noise = [noise.get(name, 0.0) for name in names]
    if hasattr(noise, "rvs") and quantile_function(noise) is None:
        draws = draws_of(noise, 16 * count)
    else:
        parts = list(noise) if np.iterable(noise) and not isinstance(noise, str) else [noise] * len(names)
        random = np.random.default_rng(0)
        if len(names) == 1 and len(parts) == observations and len(parts) > 1:
            # A standard deviation for each observation: the noise is their mixture.
            sizes = np.sort([_standard_deviation(label, np.asarray(part).item()) for part in parts])
            draws = random.permutation(np.resize(_of_one_qoi(label, 1.0), 16 * count))[None]
            draws *= np.quantile(sizes, np.linspace(0, 1, 16 * count))
            draws = np.hstack([draws, -draws])
        else:
            draws = _independent([random.permutation(_of_one_qoi(label, part)) for part in parts])
    if len(draws) != len(names):
        raise InputError(
            f"The noise of {label!r} has {len(draws)} parts, but there are {len(names)} QoI. Give a standard "
            "deviation or a distribution for each."
        )
    return draws if draws.any() else None


def _of_one_qoi(label: str, noise: Any) -> Array:
    if (quantile := quantile_function(noise)) is None:
        normal = ndtri(_NOISE_LEVELS)
        return _standard_deviation(label, noise) * normal / normal.std()
    try:
        values = np.asarray(quantile(_NOISE_LEVELS), float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.shape != _NOISE_LEVELS.shape or not np.isfinite(values).all():
        raise InputError(
            f"The noise of {label!r} is not one valid 1-D distribution. Freeze it with valid numbers, as in "
            "scipy.stats.laplace(0, 0.3)."
        )
    return values


def _standard_deviation(label: str, noise: Any) -> float:
    noise = noise.item() if getattr(noise, "shape", None) == () else noise
    if isinstance(noise, bool) or not isinstance(noise, Real) or not 0 <= float(noise) < np.inf:
        raise InputError(
            f"The noise of {label!r} is {noise!r}. Give a standard deviation that is not negative, or a "
            "SciPy distribution."
        )
    return float(noise)


def _independent(rows: list[Array]) -> Array:
    """Shuffled draws, without the correlations that the shuffle leaves by chance."""
    draws = np.array(rows).reshape(len(rows), len(_NOISE_LEVELS))
    varying = np.flatnonzero(np.ptp(draws, axis=1))
    if len(varying) > 1:
        mean, spread = draws[varying].mean(axis=1, keepdims=True), draws[varying].std(axis=1, keepdims=True)
        factor = np.linalg.cholesky(np.corrcoef(draws[varying]))
        draws[varying] = mean + spread * np.linalg.solve(factor, (draws[varying] - mean) / spread)
    return draws


def check_noise_fits(names: tuple[str, ...], noise: Array, points: Array, masses: Array) -> None:
    """Adding independent noise can only widen a distribution."""
    observed = points[:, systematic(masses, max(len(masses), len(_NOISE_LEVELS)))]
    for name, draws, values in zip(names, noise, observed, strict=True):
        # Variances alone would misjudge heavy tails, and quantiles alone a skewed shape.
        widths = [np.ptp(np.quantile(each, [0.1, 0.9])) for each in (draws, values)]
        if draws.std() >= values.std() and widths[0] >= 0.8 * widths[1]:
            raise InputError(
                f"The noise of {name!r}, with a standard deviation of {draws.std():.3g}, is wider than the "
                f"observations themselves, {values.std():.3g}, so they cannot be the QoI plus that noise. "
                "Check it and its units."
            )
