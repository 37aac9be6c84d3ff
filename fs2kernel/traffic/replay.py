"""Described or captured packets, run through the evaluator and added up."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import tee
from pathlib import Path
from typing import NamedTuple

from fs2kernel import api
from fs2kernel.rules import fields
from fs2kernel.rules.evaluator import Outcome
from fs2kernel.rules.packet import Packet, parse_frame
from fs2kernel.rules.rule import RuleSet
from fs2kernel.settings import Settings
from fs2kernel.traffic.description import described_frame
from fs2kernel.traffic.totals import Totals


class Explained(NamedTuple):
    number: int  # from 1, as in Wireshark
    packet: Packet | None  # None for a frame that is not IP
    outcome: Outcome


class Replay:
    """Iterate once; `totals` and `warnings` are whole at the end."""

    def __init__(self, rules: RuleSet, settings: Settings, source: Path | Sequence[str]) -> None:
        self._rules, self._settings = rules, settings
        self._frames: Iterable[bytes]
        self.totals = Totals()
        self.warnings: list[str] = []
        if isinstance(source, Path):
            from fs2kernel.traffic.capture import Capture

            self._frames = capture = Capture(source)
            self.warnings = capture.warnings
        else:
            self._frames = [described_frame(text) for text in source]

    def __iter__(self) -> Iterator[Explained]:
        frames, again = tee(self._frames)
        outcomes = api.explain(self._rules, again, self._settings)
        for number, (frame, outcome) in enumerate(zip(frames, outcomes, strict=True), 1):
            packet = parse_frame(frame)
            self.totals.add(outcome, packet.values[fields.PACKET_LENGTH] if packet else 0)
            yield Explained(number, packet, outcome)

    def finish(self) -> None:
        deque(self, maxlen=0)
