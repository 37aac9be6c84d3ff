"""The bounded queue between a source's threads and the loop."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from time import monotonic
from typing import NamedTuple

from fs2kernel.formats.events import Event

_MOST_WAITING = 4096  # events; the batch that crosses the bound is still taken whole


class Batch(NamedTuple):
    events: list[Event]
    since: float  # when the oldest of them was emitted


class Inbox:
    def __init__(self) -> None:
        self.closed = False
        self._batches: SimpleQueue[tuple[Sequence[Event], float]] = SimpleQueue()
        self._room = threading.Condition()
        self._waiting = 0

    def emit(self, events: Sequence[Event]) -> None:
        """Blocks while the loop is behind. Once closed, events are thrown away."""
        if not events:
            return
        now = monotonic()
        with self._room:
            self._room.wait_for(lambda: self.closed or self._waiting < _MOST_WAITING)
            if not self.closed:
                self._waiting += len(events)
                self._batches.put((tuple(events), now))

    def wake(self) -> None:
        """Makes `take` return. It takes no lock, so a signal handler may call it."""
        self._batches.put(((), monotonic()))

    def take(self, timeout: float) -> Batch:
        """All that waits, as soon as there is anything."""
        events: list[Event] = []
        since = monotonic()
        with suppress(Empty):
            first, since = self._batches.get(timeout=max(timeout, 0))
            events += first
            while True:
                events += self._batches.get_nowait()[0]
        with self._room:
            self._waiting -= len(events)
            self._room.notify_all()
        return Batch(events, since)

    def close(self) -> None:
        with self._room:
            self.closed = True
            self._room.notify_all()
