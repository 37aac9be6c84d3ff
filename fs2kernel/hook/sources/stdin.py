"""Any streaming format on standard input. Its end withdraws nothing, and counts as End-of-RIB."""

import os
import select
import sys
from collections.abc import Iterable

from fs2kernel.errors import Refusal, UsageError
from fs2kernel.formats.events import Announce, Dialect, EndOfRib, Event, PeerUp, Refuse
from fs2kernel.formats.streams import LineReader
from fs2kernel.hook.source import Emit

LONGEST_LINE = 1 << 22  # the JSON of a 64 KB UPDATE fits
_NAME = "<stdin>"
_CHUNK = 1 << 16
_STOP_CHECK = 0.2  # seconds


class StdinSource:
    def __init__(self, dialect: Dialect, format: str | None, peers: Iterable[str]) -> None:
        """Stale rules wait for `peers`, so the end of the input must speak for them too."""
        if sys.stdin is None:
            raise UsageError("standard input is closed", "pipe the rules in")
        self._descriptor = sys.stdin.fileno()
        self._reader = LineReader(_NAME, format, dialect)
        self._partial = b""
        self._lines = 0
        self._peers = {"", *peers}
        self._stopped = False

    def stop(self) -> None:
        self._stopped = True

    def run(self, emit: Emit) -> None:
        while not self._stopped:
            if not select.select([self._descriptor], [], [], _STOP_CHECK)[0]:
                continue
            try:
                chunk = os.read(self._descriptor, _CHUNK)
            except BlockingIOError:
                continue
            except OSError as error:
                raise UsageError(f"{_NAME}: {error.strerror}") from None
            if not chunk:
                emit(self._events([self._partial] if self._partial else []))
                emit([EndOfRib(peer) for peer in self._peers])
                return
            *lines, partial = (self._partial + chunk).split(b"\n")
            self._partial = partial[: LONGEST_LINE + 1]  # enough to know that it is too long
            emit(self._events(lines))

    def _events(self, lines: list[bytes]) -> list[Event]:
        events: list[Event] = []
        for line in lines:
            self._lines += 1
            if len(line) > LONGEST_LINE:
                reason = f"the line is longer than {LONGEST_LINE:,} bytes"
                events.append(Refuse(Refusal(f"{_NAME}:{self._lines}", reason)))
                line = b""  # the reader counts lines too
            events += self._reader.feed(line)
        self._peers.update(event.peer for event in events if isinstance(event, Announce | PeerUp))
        return events
