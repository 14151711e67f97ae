"""The dual method, with its verdict, beside the same method written plainly on dense NumPy arrays."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

import dcilib
from benchmarks.inversion import samples
from benchmarks.timing import Row, best
from dcilib import paper

Target = tuple[np.ndarray, np.ndarray]  # runs and observations, with a column for each QoI


def spline_columns(runs: np.ndarray, observed: np.ndarray, knots: int) -> np.ndarray:
    """Cubic B-splines and the two tails, less their observed means."""
    breaks = np.quantile(observed, np.linspace(0, 1, knots + 2))
    low, high, tail = breaks[0], breaks[-1], observed.std() / 4

    def columns(x: np.ndarray) -> np.ndarray:
        inside = BSpline.design_matrix(x.clip(low, high), np.pad(breaks, 3, "edge"), 3).toarray()
        return np.column_stack([inside[:, 1:], (low - x).clip(0) / tail, (x - high).clip(0) / tail])

    return columns(runs) - columns(observed[(observed >= runs.min()) & (observed <= runs.max())]).mean(axis=0)


def target_columns(runs: np.ndarray, observed: np.ndarray, points: float) -> np.ndarray:
    """A pair gets six oblique lines beside its axes."""
    lines = np.eye(runs.shape[1])
    if len(lines) == 2:
        angles = np.pi / 6 * np.arange(0.5, 6)
        whitening = np.linalg.inv(np.linalg.cholesky(np.cov(observed.T)))
        lines = np.vstack([lines, np.column_stack([np.cos(angles), np.sin(angles)]) @ whitening])
    knots = int(np.clip(round(1.2 * np.cbrt(points / len(lines))), 1, 32))
    return np.hstack([spline_columns(runs @ line, observed @ line, knots) for line in lines])


def covariance(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    centred = columns - weights @ columns
    return (centred.T * weights) @ centred


def newton(columns: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        exponents = columns @ theta
        weights = np.exp(exponents - exponents.max())
        return exponents.max() + np.log(weights.sum()) + theta @ ridge @ theta / 2, weights / weights.sum()

    theta = np.zeros(len(ridge))
    value, weights = objective(theta)
    for _ in range(200):
        gradient = weights @ columns + ridge @ theta
        step = -linalg.solve(covariance(columns, weights) + ridge, gradient, assume_a="sym")
        if -gradient @ step < 1e-9:
            break
        while (found := objective(theta + step))[0] > value + 1e-4 * gradient @ step and step.any():
            step /= 2
        theta, (value, weights) = theta + step, found
    return weights


def dense(targets: list[Target]) -> np.ndarray:
    """A coarse pass and a fine one, with no verdict."""
    weights = np.full(len(targets[0][0]), 1 / len(targets[0][0]))
    for is_coarse in (True, False):
        effective, blocks, ridges = 1 / (weights @ weights), [], []
        for runs, observed in targets:
            blocks.append(
                target_columns(
                    runs, observed, 8 if is_coarse else min(effective / len(targets), len(observed))
                )
            )
            variance = 1 / len(observed) + 0.3 / effective
            ridges.append(
                variance * (covariance(blocks[-1], weights) + variance * np.eye(blocks[-1].shape[1]))
            )
        weights = newton(np.hstack(blocks), linalg.block_diag(*ridges))
    return weights


def correlated(runs: int, outputs: int, shift: float, spread: float) -> tuple[dict, dict]:
    random = np.random.default_rng(0)
    shared = random.normal(size=runs)
    columns = {f"q{k}": 0.6 * shared + 0.8 * random.normal(size=runs) for k in range(outputs)}
    return columns, {(name,): random.normal(shift, spread, (2000, 1)) for name in columns}


def darcy() -> tuple[dict, dict]:
    initial, generating = samples()
    groups = [(names,) if isinstance(names, str) else names for names in paper.PAIRED]
    observed = {names: np.column_stack([generating[name] for name in names]) for names in groups}
    return {name: initial[name].values for name in paper.SEPARATE}, observed


def rows() -> Iterator[Row]:
    cases = {
        "the paired Darcy problem": (darcy(), 3),
        "10,000 runs of 60 QoI": (correlated(10_000, 60, 0.1, 0.95), 3),
        "100,000 runs of 12 QoI": (correlated(100_000, 12, 0.1, 0.85), 11),
    }
    for case, ((runs, observed), target) in cases.items():
        targets = [
            (np.column_stack([runs[name] for name in names]), each) for names, each in observed.items()
        ]
        with warnings.catch_warnings(action="ignore", category=dcilib.TrustWarning):
            ours = best(lambda: dcilib.invert(runs, observed, method="dual", progress=False), 5)  # noqa: B023
        theirs = best(lambda: dense(targets), 2)  # noqa: B023
        yield (
            f"The dual method with its verdict, on {case}",
            "the same method on dense NumPy arrays, with no verdict",
            f"{theirs / ours:.1f} times faster ({ours:.2f} s against {theirs:.2f} s)",
            f"{target} times faster",
        )
