"""Solve the problem with a model at hand: spend its runs where the update has its mass.

A `pool` holds the runs of a `design`. Each round, `surrogate` fits them, `forecast` solves the `goal` on that
fit, and `plan` draws the next runs. A `study` hands those to the user and takes `answers`; `rounds` calls the
model itself. The `outcome` goes to a `finished` file.
It may import `inversion`, `ensemble` and what they import.
"""

from dcilib.adaptive.rounds import adapt
from dcilib.adaptive.study import Study

__all__ = ["Study", "adapt"]
