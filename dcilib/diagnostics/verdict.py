"""Decide whether a result can be trusted and, if not, say why. Both methods face the same four questions.

1. Are there enough runs?
2. Do they reach the targets?
3. Do the targets agree, within their errors?
4. Does a two-sample test see what the features missed?
"""

from functools import cached_property

import numpy as np

from dcilib.core.balance import SPARE_RUNS, Balance
from dcilib.core.constraint import MOST_UNREACHED, Comparison, Constraint, Gap
from dcilib.core.run import Run
from dcilib.core.weights import effective_size, pareto_k
from dcilib.diagnostics.culprits import Referee
from dcilib.problem.targets.base import Reading
from dcilib.results.record import Misfit

MIN_CLUSTERS = 5  # effective
MIN_OBSERVATIONS = 10
MAX_PARETO_K = 0.7
_HARMLESS_SHARE = 0.01  # a heavy tail does no harm while even its largest weight holds less
_RARE_SHARE = 0.02  # a label this rare, with too few observations, neither shows a shape nor matters
# Algorithm 1 ends on one constraint, so another takes all of a disagreement that the dual method splits.
_UNSPLIT = 2
# If witnesses had to move a share s of the weight, m observations leave about 15 s / sqrt(m) of it beyond the
# edges, as measured on checkerboards, spirals and rings. This keeps that under 9%.
_EDGE_RESOLUTION, _ENOUGH_FOR_EDGES = 0.006, 2000

_MORE_REACH = (
    "Check the units and the model. Then add samples there, from a wider initial distribution, or confine "
    "the target to what the samples cover."
)
_WHAT_FAILED = {
    "shape": "the joint shape of {} is not met",
    "interval": "the weight in some range of {} is off",
    "mean": "the mean of {} is off",
    "spread": "the spread of {} is off",
}


class Verdict:
    def __init__(self, readings: list[Reading], run: Run, balance: Balance) -> None:
        self.readings, self.run, self.balance = readings, run, balance
        self.method = "iterative" if run.dual is None else "dual"
        self.labels = [each.label for each in readings]
        comparisons = (
            balance.compare(_UNSPLIT * balance.conflict.staying) if run.dual is None else balance.comparisons
        )
        self.parts: list[list[tuple[Constraint, Comparison]]] = [[] for _ in readings]
        for constraint, comparison in zip(balance.constraints, comparisons, strict=True):
            if constraint.share < _RARE_SHARE and constraint.size < MIN_OBSERVATIONS:
                comparison = Comparison({"rare": Gap(0, np.inf)}, comparison.unreached)
            self.parts[constraint.owner].append((constraint, comparison))
        self.unreached = [owner for owner in range(len(readings)) if self._is_beyond_reach(owner)]
        self.failures = [[name for _, each in parts for name in each.failures] for parts in self.parts]
        self.referee = Referee(balance.constraints, balance.runs)

    @property
    def is_missed(self) -> bool:
        return bool(self.unreached or any(self.failures) or self.conflicts)

    @property
    def is_sound(self) -> bool:
        """As `not problems`, without the search for a cause where there is a fault already."""
        return not (
            self.unreached
            or any(self.failures)
            or self._too_few_runs()
            or self.run.stop_reason == "diagnostic"
            or self.problems
        )

    @cached_property
    def conflicts(self) -> list[tuple[int, ...]]:
        """Only the dual method can tell whether a miss is the fault of the targets."""
        crowded = [any(each.crowded_out > each.unreached / 2 for _, each in parts) for parts in self.parts]
        among = [owner for owner in range(len(self.parts)) if crowded[owner] or owner not in self.unreached]
        suspect = (
            any(self.failures[owner] or owner in self.unreached for owner in among)
            or self.run.stop_reason == "diagnostic"
        )
        if not suspect and not self.balance.conflict.found:
            return []
        return [
            each for each in self.referee.conflicts(among) if len(each) > 1 or each[0] not in self.unreached
        ]

    @cached_property
    def problems(self) -> list[str]:
        """Causes come before symptoms. A sound result has none."""
        blamed = {owner for conflict in self.conflicts for owner in conflict}
        problems = [self._out_of_reach(owner) for owner in self.unreached if owner not in blamed]
        problems += map(self._contradiction, self.conflicts)
        if any(self.failures) and not problems:
            problems += self._too_tight()
        explained = bool(problems)
        if not explained:
            problems += self._too_few_runs()
        if self.run.stop_reason == "diagnostic":
            problems.append(self._stopped_early(explained))
        if any(self.failures):
            problems.append(self._missed() + ("" if explained else self._remedy(bool(problems))))
        return problems + self._too_few_observations()

    def misfits(self) -> list[Misfit]:
        blamed, found = {owner for conflict in self.conflicts for owner in conflict}, []
        for owner, parts in enumerate(self.parts):
            comparisons = [each for _, each in parts]
            shifts = [each.mean_shift for each in comparisons if not np.isnan(each.mean_shift)]
            ratios = [each.variance_ratio for each in comparisons if not np.isnan(each.variance_ratio)]
            found.append(
                Misfit(
                    *max((each.shown for each in comparisons), key=lambda gap: gap.ratio),
                    self._share_unreached(owner),
                    max(ratios, key=lambda ratio: abs(ratio - 1), default=np.nan),
                    parts[0][0].size,
                    max(shifts, key=abs, default=np.nan),
                    float(not (self.failures[owner] or owner in blamed or parts[0][0].obstacle)),
                )
            )
        return found

    def notes(self) -> list[str]:
        return [note for each in self.readings for note in each.notes] + self._binding() + self._traded()

    # Are there enough runs?

    def _too_few_runs(self) -> list[str]:
        r, balance = self.run.r, self.balance
        needed = balance.runs_needed
        effective = min(
            [
                effective_size(r),
                *(
                    size
                    for each, size in zip(balance.constraints, balance.effective, strict=True)
                    if each.members is None
                ),
            ]
        )
        if effective < needed:
            return [
                f"Too few samples: the result rests on an effective {effective:.0f} of {len(r):,}, and these "
                f"targets need {needed:.0f}. {self._more_runs(needed)}"
            ]
        # A tail's shape can be told only among many weights. Among few, the largest is bound to hold much.
        if (share := r.max() / r.sum()) > max(_HARMLESS_SHARE, 10 / len(r)) and (
            k := pareto_k(r)
        ) > MAX_PARETO_K:
            return [
                f"Too few samples: the weights are heavy-tailed (Pareto k {k:.2f}), and one holds "
                f"{share:.1%}. "
                f"{self._more_runs(effective)}"
            ]
        for each, size in zip(balance.constraints, balance.effective, strict=True):
            if (
                each.members is not None
                and each is self.parts[each.owner][0][0]
                and (size < SPARE_RUNS + each.runs_needed or not r[each.members].any())
            ):
                return [
                    f"Too few samples: {self.labels[each.owner]!r} rests on an effective {size:.0f} of the "
                    f"{each.members.sum():,} in its subgroup. {self._more_runs(np.inf)}"
                ]
        clusters = balance.runs.clusters
        if clusters is not None and (number := effective_size(np.bincount(clusters, r))) < MIN_CLUSTERS:
            return [
                f"Too few samples: an effective {number:.1f} clusters cannot show the errors. "
                "Give more of them or, for a chain, shorter blocks."
            ]
        return []

    def _more_runs(self, needed: float) -> str:
        """Giving up fit can bring back no more runs than there were at the start."""
        can_trade = effective_size(self.balance.runs.initial) > needed
        return (
            "If you can run the model, run it more often or use dcilib.adapt. "
            "If not, drop a constraint, or give "
            f"only its dcilib.Moments{', or give up some fit with min_effective_size' * can_trade}."
        )

    # Do they reach the targets?

    def _share_unreached(self, owner: int) -> float:
        return min(sum(constraint.share * each.unreached for constraint, each in self.parts[owner]), 1.0)

    def _is_beyond_reach(self, owner: int) -> bool:
        """A label among several counts for its share."""
        return any(
            constraint.obstacle
            or (
                each.beyond_reach
                and (
                    constraint.share == 1
                    or each.failures
                    or constraint.share * each.unreached > MOST_UNREACHED
                )
            )
            for constraint, each in self.parts[owner]
        )

    def _out_of_reach(self, owner: int) -> str:
        if obstacle := self.parts[owner][0][0].obstacle:
            return f"Out of reach: {obstacle[0].lower()}{obstacle[1:]}"
        crowded = any(each.crowded_out > each.unreached / 2 for _, each in self.parts[owner])
        return (
            f"Out of reach: {self._share_unreached(owner):.1%} of the observed mass of "
            f"{self.labels[owner]!r} lies "
            f"where no sample does{' that the constraints allow' * crowded}. {_MORE_REACH}"
        )

    # Do the targets agree?

    def _contradiction(self, owners: tuple[int, ...]) -> str:
        labels = _listed([self.labels[owner] for owner in owners])
        if len(owners) == 1:
            return f"Out of reach: no weights on these samples meet {labels}, even alone. {_MORE_REACH}"
        return (
            f"Contradiction: no weights on these samples meet {labels} together. Check their data and "
            "the model, state their uncertainty with n or error, or drop one."
        )

    def _too_tight(self) -> list[str]:
        if (
            self.run.dual is None
            or self.run.dual.bounds is None
            or self.run.untraded
            or self.run.stop_reason == "max_epochs"
        ):
            return []
        free = self.referee.solve(range(len(self.readings)))[1]
        if any(set(each.failures) - {"shape"} for each in free.compare(free.gaps, thorough=False)):
            return []
        ratios, (low, high) = free.weights / free.runs.initial, self.run.dual.bounds
        return [
            f"Bounds too tight: no weights within weight_bounds=({low:g}, {high:g}) meet the targets. "
            "Without "
            f"bounds they do, and range from {ratios.min():.2g} to {ratios.max():.3g}. Widen the bounds."
        ]

    # What have the features missed?

    def _missed(self) -> str:
        missed = {label: each for label, each in zip(self.labels, self.failures, strict=True) if each}
        # The table shows a failed main gap. Any other failure is spelled out.
        details = [
            wording.format(_listed(named))
            for failure, wording in _WHAT_FAILED.items()
            if (named := [label for label, each in missed.items() if each[0] == failure])
        ]
        return (
            f"Missed: the weighted samples are further from {_listed(list(missed))} than sampling error "
            "explains"
            f"{': ' * bool(details)}{'; '.join(details)}."
        )

    def _remedy(self, said: bool) -> str:
        """What to do about a miss that has no known cause. `said` is whether an earlier problem gave
        advice."""
        if self.run.untraded is not None:
            return " Lower min_effective_size, or accept the misfit."
        if self.run.stop_reason == "max_epochs":
            return (
                " Raise max_epochs, or use method='dual'."
                if self.method == "iterative"
                else " Raise max_epochs."
            )
        if self.method == "iterative" and self.run.stop_reason != "diagnostic":
            return " Use method='dual'."
        return "" if said else f" {self._more_runs(np.inf)}"

    def _stopped_early(self, explained: bool) -> str:
        last = (len(self.run.diagnostics) - 1) % len(self.labels)
        remedy = " Try method='dual', which needs no density estimate."
        if self.parts[last][0][0].rows is None and self.parts[last][0][0].lines:
            remedy += " Check too that the density integrates to 1."
        stopped = (
            f"Stopped early: E(r) is {self.run.diagnostics[-1]:.3f} for {self.labels[last]!r}, not near 1."
        )
        return stopped + ("" if explained else remedy)

    def _too_few_observations(self) -> list[str]:
        firsts = [parts[0][0] for parts in self.parts]
        problems = []
        if scarce := [
            self.labels[each.owner] for each in firsts if each.shows_shape and each.size < MIN_OBSERVATIONS
        ]:
            problems.append(
                f"Too few observations: fewer than {MIN_OBSERVATIONS} of {_listed(scarce)} cannot show a "
                "distribution. Give more, or give their dcilib.Moments with n."
            )
        enough = {
            index: min(_ENOUGH_FOR_EDGES, (moved / _EDGE_RESOLUTION) ** 2)
            for index, moved in self.run.reshaped.items()
        }
        owners = {
            self.balance.constraints[index].owner
            for index, size in enough.items()
            if self.balance.constraints[index].size < size
        }
        return problems + [
            f"Too few observations: {self.labels[owner]!r} has a sharp, intricate shape that so few "
            "cannot outline, "
            "so some weight may lie where the target has none. Give more, or constrain its QoI separately."
            for owner in sorted(owners)
        ]

    # Notes

    def _binding(self) -> list[str]:
        notes, point = [], self.run.point
        for constraint, span in zip(self.balance.constraints, self.balance.basis.spans, strict=True):
            for at, words in constraint.ranges.items():
                theta = point.theta[span][at] if point else 0
                effect = f"binds at its {'low' if theta > 0 else 'high'} end" if theta else "does not bind"
                notes.append(f"The range for {words}{constraint.scope.within} {effect}.")
        return notes

    def _traded(self) -> list[str]:
        if (before := self.run.untraded) is None:
            return []
        misfits = np.zeros((2, len(self.labels)))
        for row, comparisons in zip(misfits, (before.comparisons, self.balance.comparisons), strict=True):
            np.maximum.at(
                row, [each.owner for each in before.constraints], [each.shown.size for each in comparisons]
            )
        worst = np.argsort(misfits[0] - misfits[1])[:3]
        changes = "; ".join(
            f"{self.labels[k]!r} from {misfits[0, k]:.3f} to {misfits[1, k]:.3f}" for k in worst
        )
        return [
            "min_effective_size raised the effective sample size from "
            f"{effective_size(before.weights):,.0f} to "
            f"{effective_size(self.run.r):,.0f}, and gave up fit for it. The misfit went, for {changes}."
        ]


def _listed(labels: list[str]) -> str:
    *others, last = map(repr, labels)
    return f"{', '.join(others)} and {last}" if others else last
