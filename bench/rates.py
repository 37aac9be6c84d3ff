"""What each limiter delivers when it is offered ten times its limit."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import fs2kernel
from bench import flooding
from bench.frames import UDP, ethernet, ipv4, udp
from fs2kernel.settings import Backend, PolicerChoice, Settings

LIMITERS: dict[str, tuple[Backend, PolicerChoice]] = {
    "xdp": ("xdp", "inline"),
    "nft": ("nft", "inline"),
    "xdp+tc": ("xdp", "tc"),
    "nft+tc": ("nft", "tc"),
}
BYTE_RATES = tuple(10**power for power in range(3, 9))
PACKET_RATES = tuple(10**power for power in range(1, 6))

_OVERLOAD = 10
_FEWEST_PACKETS = 50  # in a window, so that one more or less is 2%
_LONGEST_DRAIN = 10.0
_HEADERS = 28
_PORTS = range(1000, 1032, 2)


class Case(NamedTuple):
    limit: int
    unit: str  # "bytes" or "packets", a second
    alternatives: bool = False

    @property
    def size(self) -> int:
        """Of the IP packets: a low byte rate needs small ones to be counted finely."""
        return 1500 if self.unit == "bytes" and self.limit >= 100_000 else 100

    @property
    def packets_a_second(self) -> float:
        return self.limit / self.size if self.unit == "bytes" else self.limit

    @property
    def rule(self) -> str:
        ports = f"port {' '.join(map(str, _PORTS))}" if self.alternatives else ""
        action = "rate-limit" if self.unit == "bytes" else "rate-limit-packets"
        return f"match destination 192.0.2.1/32 protocol udp {ports} then {action} {self.limit}"

    @property
    def frames(self) -> list[bytes]:
        either_side = [ends for port in _PORTS for ends in ((port, 9), (9, port))]
        return [
            ethernet(ipv4(UDP, udp(*ends, bytes(self.size - _HEADERS))))
            for ends in (either_side if self.alternatives else either_side[:1])
        ]


@dataclass(frozen=True)
class RateRow:
    limiter: str
    limit: int
    unit: str
    alternatives: bool
    seconds: float
    offered: float  # as multiples of the limit
    delivered: float


class _Reading(NamedTuple):
    time: float
    sent: int
    delivered: int


def cases(byte_rates: Sequence[int], packet_rates: Sequence[int]) -> list[Case]:
    """Each rate, then the middle packet rate again, for a rule with many alternatives."""
    plain = [Case(rate, "bytes") for rate in byte_rates]
    plain += [Case(rate, "packets") for rate in packet_rates]
    middle = plain[len(byte_rates) + len(packet_rates) // 2] if packet_rates else plain[-1]
    return [*plain, middle._replace(alternatives=True)]


def measure_rates(
    limiter: str, chosen: Sequence[Case], settings: Settings, seconds: float
) -> Iterator[RateRow]:
    backend, policer = LIMITERS[limiter]
    settings = replace(settings, backend=backend, policer=policer)
    for case in chosen:
        fs2kernel.apply(fs2kernel.loads(case.rule), flooding.DEVICES, settings)
        try:
            first, last = _window(case, max(seconds, _FEWEST_PACKETS / case.packets_a_second))
        finally:
            fs2kernel.flush(settings=settings)
        elapsed, sent, delivered = (
            after - before for before, after in zip(first, last, strict=True)
        )
        allowed = elapsed * case.packets_a_second
        figures = (elapsed, sent / allowed, delivered / allowed)
        yield RateRow(limiter, *case, *(round(figure, 4) for figure in figures))


def _window(case: Case, seconds: float) -> tuple[_Reading, _Reading]:
    """It opens once the first burst is spent, which shows as a third of the packets dropped."""
    before = flooding.delivered()
    with flooding.flooding(case.frames, _OVERLOAD * case.packets_a_second) as senders:
        start = time.monotonic()
        while True:
            time.sleep(0.25)
            first = _read(senders)
            spent = first.sent > 1.5 * (first.delivered - before) + len(senders)
            if spent or first.time - start > _LONGEST_DRAIN:
                break
        time.sleep(seconds)
        return first, _read(senders)


def _read(senders: Sequence[flooding.Sender]) -> _Reading:
    """The quickest of several, as this thread can lose its CPU between clock and counter."""

    def timed() -> tuple[float, _Reading]:
        start = time.monotonic()
        sent, delivered = sum(sender.sent for sender in senders), flooding.delivered()
        end = time.monotonic()
        return end - start, _Reading((start + end) / 2, sent, delivered)

    return min(timed() for _ in range(5))[1]
