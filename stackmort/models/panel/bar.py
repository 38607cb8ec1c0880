"""A progress bar for a long fit in Python, where the command line's display is not there."""

import sys
import time
from dataclasses import dataclass, field

_WIDTH = 30


@dataclass
class Bar:
    """Listens to one counted task at a time, and redraws a line on stderr."""

    description: str = ""
    total: int = 0
    done: int = 0
    began: float = field(default_factory=time.monotonic)

    def start(self, description: str, total: int | None) -> int:
        self.description, self.total, self.done, self.began = description, total or 1, 0, time.monotonic()
        self._draw()
        return 0

    def advance(self, task: int) -> None:
        self.done += 1
        self._draw()

    def finish(self, task: int) -> None:
        print(file=sys.stderr, flush=True)

    def _draw(self) -> None:
        bar = ("#" * (_WIDTH * self.done // self.total)).ljust(_WIDTH, "-")
        line = f"\r{self.description} [{bar}] {self.done}/{self.total}, {time.monotonic() - self.began:.0f} s"
        print(line, end="", file=sys.stderr, flush=True)
