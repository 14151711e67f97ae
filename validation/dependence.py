"""Problems with dependent rows, with ranges and bounds, and whose statistics are not means."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

from dcilib import Between, Moments, Observations
from validation.models import bump, by_arm, curved, sampled, skewed, skewed_factor, skewed_factors, two_bumps
from validation.problem import Problem


def readouts(x, y, z):
    return {"p": np.exp(0.4 * (x + 0.3 * y)), "q": x + 0.3 * z, "s": x - 0.2 * y + 0.1 * z**2}


def of_q(c):
    return bump(c["q"], 0.6, 1.1)


def one_table(count, *names):
    return lambda truth, random: dict.fromkeys(names, pd.DataFrame(truth.observe(random, count)))


def clustered_runs(outputs, clusters, each):
    """Runs of one cluster share most of y and a little of x."""

    def runs(random):
        cluster = np.arange(clusters).repeat(each)
        shares = np.array([[0.1], [0.7], [0]])
        x, y, z = (
            random.normal(size=(3, clusters))[:, cluster] * shares**0.5
            + random.normal(size=(3, len(cluster))) * (1 - shares) ** 0.5
        )
        return {"x": x, "y": y, "z": z, "cluster": cluster, **outputs(x, y, z)}

    return runs


def shared_subjects():
    problem = partial(Problem, "shared subjects", methods=("dual",))

    def partly_shared(truth, random):
        trial = truth.observe(random, 300)
        halves = {"p": random.permutation(300)[:200], "q": random.permutation(300)[:200]}
        return {name: Observations(trial[name][rows], ids=rows) for name, rows in halves.items()}

    def arrays(truth, random):
        trial = truth.observe(random, 150)
        return {name: trial[name] for name in "pqs"}

    def households(truth, random):
        """Twenty households of six. Members lie near each other in q, and each alone is a draw of the
        truth."""
        pool = truth.observe(random, 2400)
        blocks = np.argsort(pool["q"] + random.normal(size=2400)).reshape(-1, 6)
        return {"q": Observations(pool["q"][random.choice(blocks, 20).ravel()], ids=np.arange(20).repeat(6))}

    yield problem("one table", readouts, of_q, one_table(150, *"pqs"), methods=("default", "dual"))
    yield problem("plain arrays", readouts, of_q, arrays)
    yield problem("partly shared", readouts, of_q, partly_shared)
    yield problem("households", readouts, of_q, households)


def clusters():
    problem = partial(Problem, "clusters", methods=("dual",), options={"clusters": "cluster"})

    def copies(random):
        x, y, z = random.normal(size=(3, 500)).repeat(8, axis=1)
        return {"x": x, "y": y, "z": z, "cluster": np.arange(500).repeat(8), **skewed(x, y, z)}

    def tilted(c):
        return np.exp(-0.3 * c["p"])

    def exact(truth, random):
        return {"p": Moments(truth.mean("p"))}

    yield problem("15 clusters", curved, tilted, exact, runs=clustered_runs(curved, 15, 100))
    yield problem(
        "40 clusters", skewed, skewed_factor, sampled(500, "p"), runs=clustered_runs(skewed, 40, 50)
    )
    yield problem(
        "copies", skewed, skewed_factor, sampled(1000, "p"), runs=copies, methods=("default", "dual")
    )


def ranges():
    problem = partial(Problem, "ranges and bounds", methods=("dual",))

    def in_window(c):
        return (abs(c["p"] - 1.3) < 0.7) * np.exp(-0.4 * c["q"])

    def one_binds(truth, random):
        return {
            "p": Between(0.6, 2),
            "q": Moments(Between(high=truth.mean("q"))),
            "x": Moments(Between(-1, 1)),
        }

    def clipped(c):
        """A tilt of the standard normal x, with mean 1 and with most runs at a bound."""
        x = special.ndtri((np.arange(100_000) + 0.5) / 100_000)
        level = optimize.brentq(lambda level: np.exp(level + 2 * x).clip(0.3, 1.8).mean() - 1, -5, 5)
        return np.exp(level + 2 * c["x"]).clip(0.3, 1.8)

    yield problem(
        "bounds that bind hard",
        skewed,
        clipped,
        lambda truth, random: {"x": Moments(truth.mean("x"))},
        options={"weight_bounds": (0.3, 1.8)},
    )
    yield problem("a window and two ranges", skewed, in_window, one_binds)
    yield problem(
        "bounds too tight",
        curved,
        two_bumps,
        lambda truth, random: {"p": Moments(1.5)},
        options={"weight_bounds": (0.7, 1.5)},
        well_posed=False,
        impossible=True,
    )
    yield problem(
        "loose bounds",
        curved,
        lambda c: bump(c["p"], 0.5, 1.2),
        sampled(500, "p"),
        options={"weight_bounds": (0, 4)},
    )


def replicates():
    problem = partial(Problem, "replicates", replicated=True)

    def trial(truth, random):
        values = truth.observe(random, 80)["p"]
        return {"p": Moments(values.mean(), values.std(ddof=1), n=80)}

    yield problem("two curved outputs", curved, two_bumps, sampled(500, "p", "q"), 2000)
    yield problem("skewed", skewed, skewed_factors, sampled(200, "p", "q"), 2000, methods=("dual",))
    yield problem("a trial of 80", by_arm, lambda c: bump(c["p"], 1.3, 0.6), trial, 1000, methods=("dual",))
    yield problem("one table", readouts, of_q, one_table(150, *"pqs"), 2000, methods=("dual",))
    yield problem(
        "20 clusters",
        skewed,
        skewed_factor,
        sampled(500, "p"),
        methods=("dual",),
        runs=clustered_runs(skewed, 20, 100),
        options={"clusters": "cluster"},
    )


FAMILIES = (shared_subjects, clusters, ranges, replicates)
