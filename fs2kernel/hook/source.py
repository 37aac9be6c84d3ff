"""What the loop needs from a source of events."""

from collections.abc import Callable, Sequence
from typing import Protocol

from fs2kernel.formats.events import Event

# Hands events to the loop. It may be called from any thread, and blocks while the loop is behind.
Emit = Callable[[Sequence[Event]], None]


class Source(Protocol):
    def run(self, emit: Emit) -> None:
        """Runs in a thread of its own, until the input ends for good or `stop` is called.

        It rides out a daemon's absence and restarts by itself, and tells of them with events.
        Only what retrying cannot mend raises, as an Fs2KernelError.
        """

    def stop(self) -> None:
        """Makes `run` return soon, and ends any process that the source has started."""
