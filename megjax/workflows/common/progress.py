"""What a workflow tells people while it runs, and the cautions that it keeps for the result."""

import copy
import sys
import warnings
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


class Progress:
    """One line a step on standard error, and a bar for the passes over a recording."""

    def __init__(self, shown: bool = False, *, warns: bool = True) -> None:
        self.shown, self.warns = shown, warns
        self.cautions: list[str] = []
        self._prefix = ""

    def of(self, part: str) -> "Progress":
        """Return one that shares these cautions, and names a `part` before each line."""
        other = copy.copy(self)
        other._prefix = f"{part}: "
        return other

    def step(self, text: str) -> None:
        if self.shown:
            print(self._prefix + text, file=sys.stderr, flush=True)

    def over(self, items: Iterable[T], total: int) -> Iterable[T]:
        """Show a bar once the items have taken a second."""
        return tqdm(items, total=total, disable=not self.shown, delay=1, leave=False, unit="block")

    def caution(self, text: str) -> None:
        """Keep the text for the result and its report, and warn now unless told not to."""
        if (text := self._prefix + text) not in self.cautions:
            self.cautions.append(text)
            if self.warns:
                warnings.warn(text, stacklevel=2)
