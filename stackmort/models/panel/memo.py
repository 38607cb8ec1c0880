"""Work that many fits share, such as a network trained on a reference panel, done once in a process."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from stackmort.runtime.parallel import holding

Result = TypeVar("Result")


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    result: Any = None


class Memo:
    """The latest results by key. A key must name everything that its result depends on."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """The kept result, or a new one. A thread that asks for work under way waits for it."""
        with self._lock:
            entry = self._entries.setdefault(key, _Entry())
            self._entries.move_to_end(key)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        with holding(entry.lock):
            if entry.result is None:
                entry.result = compute()
            return entry.result

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


#: The largest entries are networks' tables, of up to 5 MB for 76 populations, 100 ages and 50 years.
MEMO = Memo(128)
