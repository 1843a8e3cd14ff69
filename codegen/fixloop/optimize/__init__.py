"""The numerical searches that every design method shares. None of them is trusted.

- `worst_case`: the box of gains, its closed loops, the gradients of their poles and norms, and the
  search for the worst corner.
- `descent`: the nonsmooth descent on a largest-of-many cost, under constraints.
- `lmi`: linear matrix inequalities, and a solve whose answer is checked. It imports cvxpy.
- `linear_program`: linear programs.

Here is the `Budget`: how long a search may run, and where it reports its progress.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace


def silent(message: str) -> None:
    """A `report` that shows no progress."""


@dataclass(frozen=True)
class Budget:
    """Searches stop by counting steps, so that results repeat; a deadline only cuts them short."""

    deadline: float = math.inf  # on the clock of time.monotonic
    report: Callable[[str], None] = silent

    def within(self, seconds: float) -> "Budget":
        """This budget, ending no later than so many seconds from now."""
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))

    @property
    def expired(self) -> bool:
        """Whether the deadline has passed."""
        return time.monotonic() >= self.deadline
