"""The hook's log. A thread writes it, so that a slow or closed stderr cannot stop filtering."""

import os
import select
import sys
import threading
from collections.abc import Iterable

from fs2kernel.formats.words import printable

_MOST_BUFFERED = 1 << 24  # bytes
_PIECE = 1 << 16
_PATIENCE = 1.0  # seconds without progress, after which `close` gives up


class Log:
    def __init__(self) -> None:
        # If stderr was closed from the start, its number belongs to some other file by now.
        self._descriptor = 2 if sys.stderr else os.open(os.devnull, os.O_WRONLY)
        self._buffer = bytearray()
        self._dropped = 0
        self._changed = threading.Condition()
        threading.Thread(target=self._drain, name="log", daemon=True).start()

    def write(self, lines: Iterable[str]) -> None:
        """Each text becomes exactly one line, whatever a peer put in it."""
        data = "".join([f"{printable(line)}\n" for line in lines]).encode()
        if not data:
            return
        with self._changed:
            if len(self._buffer) >= _MOST_BUFFERED:
                self._dropped += data.count(b"\n")
            else:
                self._buffer += data
                self._changed.notify_all()

    def close(self) -> None:
        """Waits for the rest to be written, for as long as somebody reads."""
        with self._changed:
            while self._buffer and self._changed.wait(_PATIENCE):
                pass

    def _drain(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._buffer)
                piece = bytes(self._buffer[:_PIECE])
            written = self._send(piece)
            with self._changed:
                del self._buffer[:written]
                if self._dropped and len(self._buffer) < _MOST_BUFFERED:
                    note = f"warning: {self._dropped:,} log lines were lost: stderr is too slow\n"
                    self._buffer += note.encode()
                    self._dropped = 0
                self._changed.notify_all()

    def _send(self, piece: bytes) -> int:
        try:
            return os.write(self._descriptor, piece)
        except BlockingIOError:  # ExaBGP shares a descriptor that it has made non-blocking
            select.select([], [self._descriptor], [])
            return 0
        except OSError:
            return len(piece)
