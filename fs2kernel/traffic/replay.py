"""Described or captured packets, run through the evaluator and added up."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fs2kernel.rules import fields
from fs2kernel.rules.evaluator import Outcome
from fs2kernel.rules.packet import Packet, parse_frame
from fs2kernel.traffic.description import described_frame
from fs2kernel.traffic.totals import Totals
from fs2kernel.traffic.viewpoint import Destination, Viewpoint


class Explained(NamedTuple):
    number: int  # from 1, as in Wireshark
    packet: Packet | None  # None for a frame that is not IP
    outcome: Outcome
    destination: Destination | None  # of its redirect


class Replay:
    """Iterate once; `totals` and `warnings` are whole at the end."""

    def __init__(self, viewpoint: Viewpoint, source: Path | Sequence[str]) -> None:
        self._viewpoint = viewpoint
        self._frames: Iterable[bytes]
        self.totals = Totals()
        self.warnings: list[str] = []
        if isinstance(source, Path):
            from fs2kernel.formats.capture import Capture

            self._frames = capture = Capture(source)
            self.warnings = capture.warnings
        else:
            self._frames = [described_frame(text, viewpoint.code_points) for text in source]

    def __iter__(self) -> Iterator[Explained]:
        for number, frame in enumerate(self._frames, 1):
            packet = parse_frame(frame, self._viewpoint.code_points)
            outcome = self._viewpoint.evaluate(frame)
            redirect = outcome.redirect
            destination = self._viewpoint.destination(redirect) if redirect else None
            self.totals.add(outcome, packet.values[fields.PACKET_LENGTH] if packet else 0)
            yield Explained(number, packet, outcome, destination)

    def finish(self) -> None:
        deque(self, maxlen=0)
