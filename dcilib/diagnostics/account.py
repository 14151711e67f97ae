"""A readable account of whether a result holds."""

import json
import textwrap
from dataclasses import dataclass, field
from html import escape

import pandas as pd
import xarray as xr

from dcilib.core.weights import effective_size, pareto_k
from dcilib.errors import InputError
from dcilib.problem.labels import listed
from dcilib.problem.samples import Names, weights_of
from dcilib.results.fitted import is_altered, stored_record
from dcilib.results.moments import described

_SHOWN_MEANS = 12
_HARDLY_INFORMED = 0.05  # of a variance
_ALTERED = (
    "Samples were selected or reweighted after the inversion. The verdict and the misfits are those of the "
    "whole result as it was; only the means are of these samples."
)


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What `summary` returns. Print it, or show it in a notebook.

    Attributes
    ----------
    problems
        Why the result should not be trusted, each with its remedy.
    notes
        What is worth knowing but is no fault, such as a category that lost all its weight.
    constraints
        A row for each constraint, always against its target as given. The ``misfit`` is the largest error
        in a probability or, for `Moments`, in a moment, in standard deviations. Its ``limit`` is what a
        good fit stays under. ``unreached`` is the target's share that lies where no usable sample does.
        ``mean_shift`` is the error of the mean, in standard deviations, and ``variance_ratio`` is weighted
        over observed. Then come the number of ``observations``, and whether it is ``met`` by every check.
    means
        As from `means`.
    from_data
        For each variable, the share of its variance that the constraints' features account for. Near 1, the
        targets decide its mean. Near 0, the answer is your initial guess.
    """

    problems: list[str]
    constraints: pd.DataFrame
    means: pd.DataFrame
    samples: int
    effective_sample_size: float
    pareto_k: float
    method: str
    epochs: int
    stop_reason: str
    notes: list[str] = field(default_factory=list)
    from_data: pd.Series = field(default_factory=pd.Series)

    @property
    def sound(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def _sentences(self) -> list[str]:
        steps = "Newton step" if self.method == "dual" else "epoch"
        tail = "" if pd.isna(self.pareto_k) else f"; Pareto k {self.pareto_k:.2f}"
        free = list(self.from_data.index[self.from_data < _HARDLY_INFORMED])
        guess = f"The data say almost nothing of {listed(free, 4)}: there the answer is your initial guess."
        return [
            "Sound: every constraint is met within sampling error."
            if self.sound
            else "Do not trust this result.",
            *self.problems,
            *(f"Note: {note}" for note in self.notes),
            f"The {self.method} method stopped after {self.epochs} {steps}{'s' * (self.epochs != 1)}: "
            f"{self.stop_reason}.",
            f"Effective sample size {self.effective_sample_size:,.0f} of {self.samples:,}{tail}.",
            *([guess] if free else []),
        ]

    def _tables(self) -> list[pd.DataFrame]:
        table = self.constraints
        fits = table[["misfit", "limit"]].map("{:.3f}".format)
        fits["unreached"] = table["unreached"].map("{:.1%}".format)
        for name in ("mean_shift", "variance_ratio"):
            fits[name.replace("_", " ")] = [
                "-" if pd.isna(value) else f"{value:z.2f}" for value in table[name]
            ]
        fits["met"] = table["met"].map({True: "yes", False: "NO"})
        shown = self.means.head(_SHOWN_MEANS)
        moments = pd.DataFrame(
            [_rounded(*row) for row in shown.to_numpy()], shown.index, ["mean", "standard error", "std"]
        )
        moments["from data"] = [
            "-" if pd.isna(share) else f"{share:.0%}" for share in self.from_data.head(_SHOWN_MEANS)
        ]
        if hidden := len(self.means) - len(shown):
            moments.loc[f"({hidden} more)"] = ""
        return [fits.rename_axis(index=None, columns="constraint")] + [
            moments.rename_axis(columns="variable")
        ] * len(shown[:1])

    def __repr__(self) -> str:
        text = "\n".join(
            textwrap.fill(sentence, 80, subsequent_indent="  ") for sentence in self._sentences()
        )
        return "\n\n".join([text, *(table.to_string() for table in self._tables())])

    def _repr_html_(self) -> str:
        verdict, *rest = map(escape, self._sentences())
        # The class keeps MathJax from reading a dollar sign in a name as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        tables = "".join(table.to_html(border=0) for table in self._tables())
        return f"{opening}<p><strong>{verdict}</strong><br>{'<br>'.join(rest)}</p>{tables}</div>"


def _rounded(mean: float, error: float, spread: float) -> list[str]:
    """Enough digits of the mean to see it vary, however large its offset."""
    digits = 4 + (len(f"{abs(mean) / spread:.0f}") - 1 if spread > 1e-14 * abs(mean) else 0)
    if abs(mean) < 1e-4 * spread:  # what is left of a mean of zero is rounding
        mean = 0.0
    return [f"{mean:.{digits}g}", f"{error if not error < 1e-4 * spread else 0:.2g}", f"{spread:.3g}"]


def summary(result: xr.Dataset, names: Names | None = None) -> Summary:
    """Say whether a result of `invert` or `adapt` holds, and give its weighted means.

    Parameters
    ----------
    result
        The result, as returned or as read back from netCDF.
    names
        The variables whose means are wanted; by default all numeric ones.

    Examples
    --------
    >>> import dcilib, numpy as np
    >>> random = np.random.default_rng(0)
    >>> result = dcilib.invert({"q": random.normal(size=5000)}, {"q": random.normal(0.5, 0.5, 500)})
    >>> summary(result).sound
    True
    """
    if not isinstance(result, xr.Dataset) or "constraint_fit" not in result or "problems" not in result.attrs:
        raise InputError(
            "This is not a whole result: it lacks the record of the fit. Pass what dcilib.invert returned, "
            "or read that from netCDF; CSV keeps only the samples."
        )
    table, weights = result["constraint_fit"].to_pandas().rename_axis(columns=None), weights_of(result)
    if "met" not in table:  # dcilib 0.1 recorded neither
        table = table.assign(mean_shift=float("nan"), met=table["misfit"] <= table["limit"])
    means = described(result, names)
    return Summary(
        json.loads(result.attrs["problems"]),
        table.astype({"met": bool}),
        means.drop(columns="from_data"),
        len(weights),
        effective_size(weights),
        pareto_k(weights),
        str(result.attrs["method"]),
        int(result.attrs["epochs"]),
        str(result.attrs["stop_reason"]),
        json.loads(result.attrs.get("notes", "[]")) + [_ALTERED] * is_altered(stored_record(result), weights),
        means["from_data"],
    )
