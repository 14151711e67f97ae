"""What either method returns."""

from dataclasses import dataclass, field

from dcilib.core import Array
from dcilib.core.balance import Balance
from dcilib.core.dual.newton import Dual, Point


@dataclass
class Run:
    """The r-values of either method, with its record.

    The dual method adds its `dual` problem and the `point` that solves it. `reshaped` is the share of the
    weight that witnesses moved, for each constraint that has joint ones. If fit was given up for effective
    runs, `untraded` is the balance before.
    """

    r: Array
    stop_reason: str = "max_epochs"
    diagnostics: list[float] = field(default_factory=list)
    divergences: list[Array] = field(default_factory=list)
    history: list[Array] = field(default_factory=list)
    dual: Dual | None = None
    point: Point | None = None
    reshaped: dict[int, float] = field(default_factory=dict)
    untraded: Balance | None = None
