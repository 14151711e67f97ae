"""Problems that tempt a solver into a wrong answer, or a verdict into a needless objection."""

from functools import partial

import numpy as np
from scipy import stats

from dcilib import Moments, Observations, Quantiles
from validation.models import (
    bounded,
    bump,
    curved,
    given,
    heavy,
    linear,
    radius,
    ratio,
    sampled,
    skewed,
    skewed_factor,
    skewed_factors,
    two_bumps,
    with_atoms,
)
from validation.problem import Problem


def shifted(c):
    return bump(c["p"], 0.6, 1.0)


def studies():
    problem = partial(Problem, "several studies", methods=("dual",))
    growths = np.linspace(0.1, 0.4, 12)

    def growing(x, y, z):
        return {f"q{k}": np.exp(rate * x) for k, rate in enumerate(growths)}

    def with_pilot(truth, random):
        return {"p": truth.observe(random, 3000), "q": truth.observe(random, 20)}

    def alike(spread):
        return lambda x, y, z: {"p": x, "q": np.exp(0.2 * (x + spread * y))}

    yield problem("a pilot of a like output", alike(0.2), shifted, with_pilot)
    yield problem("a pilot of the same output", alike(0), shifted, with_pilot)
    yield problem(
        "twelve of 25",
        growing,
        lambda c: bump(c["x"], 0.8, 1),
        sampled(25, *(f"q{k}" for k in range(12))),
        3000,
    )
    yield problem("five of 40, skewed", skewed, skewed_factor, sampled(40, *"ppppp"))
    yield problem("a tail that 30 do not see", linear, shifted, sampled(30, "p"))
    yield problem(
        "a pilot of labels",
        with_atoms,
        lambda c: 1 - 0.7 * c["old"],
        lambda truth, random: [("old", truth.observe(random, count)) for count in (20, 3000)],
    )


def recording():
    problem = partial(Problem, "recording", methods=("default", "dual"))

    def rounded(step, share, *names):
        def targets(truth, random):
            exact = truth.observe(random, 600)
            heaped = random.random(600) < share
            return {
                names: {
                    name: np.where(heaped, np.round(exact[name] / step) * step, exact[name]) for name in names
                }
            }

        return targets

    def with_noise(truth, random):
        measured = truth.observe(random, 2000)["p"] + random.normal(0, 0.3, 2000)
        return {"p": Observations(np.round(measured), noise=0.3)}

    def to_one_digit(truth, random):
        return {"p": [float(f"{value:.1g}") for value in truth.observe(random, 1000)["p"]]}

    def survey(chance):
        def targets(truth, random):
            values = truth.observe(random, 1500)["p"]
            values = values[random.random(1500) < chance(values)]
            return {"p": Observations(values, weights=1 / chance(values))}

        return targets

    yield problem("rounded", linear, shifted, rounded(0.8, 1, "p"))
    yield problem("rounded and skewed", skewed, skewed_factor, rounded(0.25, 1, "p"))
    yield problem("rounded after noise", linear, shifted, with_noise, methods=("dual",))
    yield problem("one significant digit", skewed, skewed_factor, to_one_digit)
    yield problem("heaped", curved, shifted, rounded(0.5, 0.3, "p"))
    yield problem("a rounded pair", curved, two_bumps, rounded(0.5, 1, "p", "q"))
    yield problem(
        "a survey that spares a tail",
        linear,
        shifted,
        survey(lambda p: np.where(p > 1.2, 0.1, 1)),
        methods=("iterative", "dual"),
    )
    yield problem(
        "a survey by size", skewed, skewed_factor, survey(lambda p: np.minimum(p / 3, 1)), methods=("dual",)
    )


def walls():
    problem = partial(Problem, "walls", methods=("dual",), well_posed=False)
    wide = stats.norm(0, 1.4)
    yield problem(
        "a wider exact target",
        linear,
        ratio("p", wide, stats.norm()),
        given(p=wide),
        methods=("iterative", "dual"),
    )
    yield problem(
        "a percentile past the end",
        bounded,
        shifted,
        given(p=Quantiles({0.5: 0.8, 0.95: 1.1}, n=30)),
        impossible=True,
    )
    yield problem(
        "a spread that cannot be", bounded, shifted, given(p=Moments(0.95, std=0.3, n=20)), impossible=True
    )


def ensembles():
    problem = partial(Problem, "small ensembles", methods=("dual",))

    def tilted(c):
        return np.exp(-0.3 * c["p"])

    def exact(truth, random):
        return {"p": Moments(truth.mean("p"))}

    def measured(truth, random):
        return {"p": Moments(truth.mean("p") + random.normal(0, 0.1), error=0.1)}

    def with_spread(truth, random):
        return {"p": Moments(truth.mean("p"), truth.std("p"))}

    yield problem("a mean on 30 runs", curved, tilted, exact, 30)
    yield problem("an error bar on 40 runs", skewed, tilted, measured, 40)
    yield problem("a spread on 50 runs", linear, lambda c: bump(c["p"], 0.5, 1.5), with_spread, 50)
    yield problem(
        "observations on 80 runs",
        curved,
        lambda c: bump(c["p"], 0.5, 1.5),
        sampled(200, "p"),
        80,
        well_posed=False,
    )


def defaults():
    problem = partial(Problem, "no method given", methods=("default",))
    yield problem("lognormal", heavy, lambda c: bump(np.log(c["q"]), 0.8, 1.2), sampled(200, "q"))
    yield problem("zeros", with_atoms, lambda c: np.ones(len(c["p"])), sampled(300, "p"))
    yield problem("two peaks", linear, lambda c: bump(abs(c["p"]), 1, 0.3), sampled(200, "p"))
    yield problem("a ring", linear, lambda c: 1.0 * (abs(radius(c) - 1.2) < 0.35), sampled(2000, ("p", "q")))


def few_pairs():
    problem = partial(Problem, "500 pairs", targets=sampled(500, ("p", "q")), methods=("dual",))
    yield problem("a hole", curved, lambda c: 1.0 * (abs(c["p"] - 0.3) > 0.35))
    yield problem("a window", skewed, lambda c: 1.0 * (abs(c["p"] - 1.2) < 0.6) * (c["q"] < 2.5))
    yield problem("zeros", with_atoms, lambda c: np.where(c["p"] == 0, 3, 1) * np.exp(0.3 * c["q"]))
    yield problem("a spike", linear, lambda c: 1 + 6 * bump(c["p"], 0.4, 0.08))
    yield problem("two clumps", linear, lambda c: bump(abs(c["p"] + c["q"]), 1.8, 0.5))
    yield problem("heavy tails", heavy, lambda c: 1 / (1 + c["q"] / 2) / (2 + abs(c["p"] + 1)))
    yield problem("skewed", skewed, skewed_factors)
    yield problem("a ring", linear, lambda c: 1.0 * (abs(radius(c) - 1.2) < 0.25), well_posed=False)
    yield problem(
        "squares",
        linear,
        lambda c: 1.0 * ((np.floor(c["p"] / 0.7) + np.floor(c["q"] / 0.7)) % 2 == 0),
        well_posed=False,
    )


def skewed_trials():
    """An exponential tilt keeps the skew of the initial distribution, and is the answer for its own
    moments."""
    problem = partial(Problem, "skewed trials", methods=("dual",))

    def trial(name):
        def targets(truth, random):
            values = truth.observe(random, 30)[name]
            return {name: Moments(values.mean(), values.std(ddof=1), n=30)}

        return targets

    yield problem("moments of 30", skewed, lambda c: np.exp(-0.1 * c["p"]), trial("p"))
    yield problem("moments of 30, very skewed", heavy, lambda c: np.exp(-0.1 * c["q"]), trial("q"))
    yield problem("30 observations, very skewed", heavy, lambda c: np.exp(-0.1 * c["q"]), sampled(30, "q"))


FAMILIES = (studies, recording, walls, ensembles, defaults, few_pairs, skewed_trials)
