"""A figure's digest changes with what the figure says, and with nothing else."""

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import dcilib
from dcilib import paper, paper_figures
from scripts.figures.agreement import reconciled
from scripts.figures.digest import digest

X = np.linspace(-3, 3, 200)
BELL = np.exp(-(X**2))
CLOUD = np.random.default_rng(0).normal(size=(2, 200))
FIELD = np.exp(-((X - 0.5) ** 2) - (X[:, None] / 2) ** 2)
FEW = np.array([0.3, -0.25, 0.2, 0.1])

# Each draws its data after passing them through `f`.
DRAWINGS = {
    "line": lambda ax, f: ax.plot(X, f(BELL)),
    "many lines": lambda ax, f: ax.plot(f(CLOUD.reshape(10, 40)), color="C0"),
    "low line": lambda ax, f: ax.plot(X, 20 * BELL, X, f(BELL)),
    "abscissae": lambda ax, f: ax.plot(f(X), BELL),
    "logarithmic": lambda ax, f: ax.semilogy(f(10.0 ** -np.arange(8))),
    "level": lambda ax, f: (ax.plot(X, BELL), ax.axhline(f(np.array(0.5)))),
    "slope": lambda ax, f: ax.axline((0, 0), slope=f(np.array(1.0))),
    "bars": lambda ax, f: ax.bar(range(4), f(FEW)),
    "lying bars": lambda ax, f: ax.barh(list("abcd"), f(FEW)),
    "stacked bars": lambda ax, f: ax.bar(range(4), 1, bottom=f(FEW)),
    "whiskers": lambda ax, f: ax.errorbar(range(4), FEW, f(np.abs(FEW) / 4)),
    "histogram": lambda ax, f: ax.hist(f(CLOUD[0]), 30),
    "stairs": lambda ax, f: ax.stairs(f(BELL)),
    "band": lambda ax, f: ax.fill_between(X, f(BELL)),
    "span": lambda ax, f: ax.axvspan(*f(FEW[:2])),
    "shape": lambda ax, f: ax.add_patch(Circle((0, 0), f(np.array(0.5)))),
    "dots": lambda ax, f: ax.scatter(CLOUD[0], f(CLOUD[1])),
    "colours of dots": lambda ax, f: ax.scatter(*CLOUD, c=f(BELL)),
    "sizes of dots": lambda ax, f: ax.scatter(*CLOUD, s=f(BELL)),
    "image": lambda ax, f: ax.imshow(f(FIELD), vmin=0, vmax=2),
    "mesh": lambda ax, f: ax.pcolormesh(X, X, f(FIELD)),
    "contours": lambda ax, f: ax.contour(X, X, f(FIELD), [0.2, 0.5, 0.8]),
    "filled contours": lambda ax, f: ax.contourf(X, X, f(FIELD), [0, 0.2, 0.5, 0.8, 2]),
    "note": lambda ax, f: ax.annotate("here", f(FEW[:2])),
    "inset": lambda ax, f: ax.inset_axes((0, 0, 0.5, 0.5)).plot(X, f(BELL)),
}


def drawn(draw, *arguments):
    figure = Figure(layout="constrained")
    draw(figure.subplots(), *arguments)
    return digest(figure)


def agree(new, stored):
    return reconciled(new, stored) == stored


@pytest.mark.parametrize("kind", DRAWINGS)
@pytest.mark.parametrize("factor", [0.97, 1.03])
def test_a_change_of_three_percent_shows(kind, factor):
    assert not agree(drawn(DRAWINGS[kind], lambda v: v * factor), drawn(DRAWINGS[kind], lambda v: v))


@pytest.mark.parametrize("kind", DRAWINGS)
def test_rounding_errors_and_fonts_do_not_show(kind):
    random, stored = np.random.default_rng(0), drawn(DRAWINGS[kind], lambda v: v)

    def perturbed(values):
        return values * random.normal(1, 1e-9, values.shape) + random.normal(0, 1e-15, values.shape)

    with mpl.rc_context({"font.family": "serif", "font.size": 22, "figure.dpi": 50}):
        assert agree(drawn(DRAWINGS[kind], perturbed), stored)


@pytest.mark.parametrize(
    "draw",
    [
        lambda ax, e: ax.plot([0, 0.1235 + e, 1]),
        lambda ax, e: ax.plot([0, 0.12345, 0.3 + e]),
        lambda ax, e: ax.plot([-1, e, 1]),
        lambda ax, e: ax.plot([0, 123_500 * (1 + e), 1e6]),
        lambda ax, e: ax.semilogy([1, 9.995e-4 + e]),
    ],
    ids=["last digit", "number of digits", "sign", "large", "exponent"],
)
def test_a_value_on_a_rounding_boundary_agrees_from_either_side(draw):
    below, above = drawn(draw, -1e-13), drawn(draw, 1e-13)
    assert agree(below, above)
    assert agree(above, below)


def test_the_boundary_is_real():
    below, above = (drawn(lambda ax, e: ax.plot([0, 0.1235 + e, 1]), e) for e in (-1e-13, 1e-13))
    assert below != above


def test_a_curve_that_ends_in_rounding_errors_agrees_however_it_ends():
    first, *others = (
        drawn(lambda ax, end: ax.semilogy([1, 1e-3, 1e-8, end]), end)
        for end in (1e-16, 4e-15, 0, -1e-17, np.nan)
    )
    assert all(agree(other, first) for other in others)


def curves(ax, first=BELL, second=BELL**2, labels=("a", "b"), legend=None, **settings):
    handles = ax.plot(X, first, label=labels[0]) + ax.plot(X, second, "--", label=labels[1])
    ax.legend(handles[::-1] if legend else handles, labels)
    ax.set(**{"xlabel": "time", "title": "Epoch 5"} | settings)


@pytest.mark.parametrize(
    "fault",
    [
        {"first": BELL**2, "second": BELL},
        {"first": np.exp(-((X - 0.1) ** 2))},
        {"first": np.exp(-((X / 1.03) ** 2))},
        {"first": np.where(abs(X - 2) < 0.1, np.nan, BELL)},
        {"labels": ("b", "a")},
        {"legend": "swapped"},
        {"xlabel": "depth"},
        {"title": "Epoch 6"},
        {"yscale": "log"},
        {"xlim": (-1, 1)},
        {"xlim": (3, -3)},
    ],
    ids=lambda fault: "-".join(fault),
)
def test_a_fault_in_a_chart_shows(fault):
    assert not agree(drawn(lambda ax: curves(ax, **fault)), drawn(curves))


@pytest.mark.parametrize("method", ["imshow", "pcolormesh", "contour", "contourf"])
@pytest.mark.parametrize("turn", [np.transpose, np.fliplr])
def test_a_turned_field_shows(method, turn):
    right, wrong = (drawn(lambda ax, z: getattr(ax, method)(z), each) for each in (FIELD, turn(FIELD)))
    assert not agree(wrong, right)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (lambda ax: ax.imshow(FIELD), lambda ax: ax.imshow(FIELD, origin="lower")),
        (lambda ax: ax.bar(range(4), FEW), lambda ax: ax.bar(range(4), FEW[::-1])),
        (lambda ax: ax.bar(range(4), FEW), lambda ax: ax.bar(range(4), FEW * [1, 1, 1, 1.03])),
        (lambda ax: ax.bar(list("abcd"), FEW), lambda ax: ax.bar(list("abdc"), FEW)),
        (lambda ax: ax.scatter(*CLOUD), lambda ax: ax.scatter(CLOUD[0], CLOUD[1, ::-1])),
    ],
    ids=["origin", "order of bars", "one bar", "names of bars", "pairing of dots"],
)
def test_a_wrong_order_shows(right, wrong):
    assert not agree(drawn(wrong), drawn(right))


@pytest.mark.filterwarnings("ignore::dcilib.TrustWarning")
def test_the_next_epoch_of_the_papers_figure_shows(linear_sets):
    initial, generating = linear_sets
    observed = dict.fromkeys(["Q1", "Q2"], generating)
    result = dcilib.invert(initial, observed, stopping="paper", max_epochs=6, keep_iterations=True)
    states = [paper.after(result, 2 * epoch) for epoch in (5, 6)]
    fifth, sixth = (
        paper_figures.linear_panels({"Updated": each, "Truth": generating}, each, observed) for each in states
    )
    assert not agree(digest(sixth), digest(fifth))
    plt.close("all")


def test_a_random_figure_may_have_other_draws_but_not_another_number_of_them_or_label():
    def cloud(ax, seed=0, count=800, label="z"):
        ax.plot(*np.random.default_rng(seed).normal(size=(2, count)), ".")
        ax.set_xlabel(label)

    stored = drawn(cloud)
    assert not agree(drawn(cloud, 1), stored)
    assert reconciled(drawn(cloud, 1), stored, random=True) == stored
    assert reconciled(drawn(cloud, 0, 700), stored, random=True) != stored
    assert reconciled(drawn(cloud, 0, 800, "y"), stored, random=True) != stored


def test_what_cannot_be_described_is_refused():
    with pytest.raises(TypeError, match="no digest of a Table"):
        drawn(lambda ax: ax.table([["1"]]))
