"""The models, factors and experiments that the problems are made of."""

import numpy as np
from scipy import special


def bump(values, centre, width):
    return np.exp(-(((values - centre) / width) ** 2) / 2)


def sampled(count, *groups):
    """A separate experiment for each name, or tuple of names."""
    return lambda truth, random: [(group, truth.observe(random, count)) for group in groups]


def given(**targets):
    return lambda truth, random: targets


def ratio(name, target, predicted):
    """The factor that turns one distribution into another."""
    return lambda c: target.pdf(c[name]) / predicted.pdf(c[name])


def linear(x, y, z):
    return {"p": (x + y) / 2**0.5, "q": (y + z) / 2**0.5}


def curved(x, y, z):
    return {"p": x + 0.3 * y**2, "q": np.sin(y) + z + 0.2 * x * z}


def skewed(x, y, z):
    return {"p": np.exp(0.6 * (x + y) / 2**0.5), "q": np.exp(0.5 * y) + z**2 / 4}


def bounded(x, y, z):
    return {"p": special.ndtr((x + y) / 2**0.5), "q": np.tanh(0.5 * (y + z))}


def heavy(x, y, z):
    return {"p": np.sinh(1.2 * (x + y) / 2**0.5), "q": np.exp(1.3 * (y + z) / 2**0.5)}


def with_atoms(x, y, z):
    rain = np.maximum(x + 0.5 * y + 0.6, 0) ** 2
    return {
        "p": rain,
        "q": np.clip(y + z, -1, 1.5),
        "s": np.where(abs(x) < 0.3, 0, x + y),
        "old": x + z > 1.5,
    }


def by_arm(x, y, z):
    return {"p": np.exp(0.4 * (x + 0.5 * y)), "q": y + 0.3 * x**2, "arm": np.where(z + 0.3 * y > 0, "a", "b")}


def two_bumps(c):
    return bump(c["p"], 0.5, 0.9) * bump(c["q"], -0.3, 1.1)


def skewed_factors(c):
    return skewed_factor(c) * bump(c["q"], 1, 1.5)


def skewed_factor(c):
    return bump(np.log(c["p"]), 0.3, 0.6)


def radius(c):
    return np.hypot(c["p"], c["q"])
