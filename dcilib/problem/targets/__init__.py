"""The kinds of target, one to a file. Each checks itself against the runs, and gives the core's constraints.

`observations` sends a plain target on to `shares`, `distribution` or `series`. It may import the rest of
`problem`, and `core`.
"""

from dcilib.problem.targets.between import Between
from dcilib.problem.targets.moments import Moments
from dcilib.problem.targets.observations import Observations
from dcilib.problem.targets.quantiles import Quantiles

__all__ = ["Between", "Moments", "Observations", "Quantiles"]
