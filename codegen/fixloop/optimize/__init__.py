"""How long a search may run, and where it reports its progress."""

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
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self.deadline
