"""Rates as nft limits, within the kernel's integer arithmetic."""

import math
from typing import NamedTuple

from fs2kernel.lower.policers import fewest_packets

_NANOSECONDS = 10**9
_UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_LARGEST_BURST = 2**32 - 1
# The kernel multiplies a bucket by the nanoseconds in its unit, in 64 bits.
_LARGEST_PRODUCT = 2**64 - 1
_SMALLEST_PACKET = 46
_CLOSE_ENOUGH = 0.005
_WORTH_A_WARNING = 0.03


class Limit(NamedTuple):
    text: str | None  # None limits nothing
    warning: str | None = None


def byte_limit(rate: float, burst: float, mtu: int) -> Limit:
    if math.isinf(rate):
        return Limit(None)
    count, unit = _whole_count(rate)
    room = _LARGEST_PRODUCT // (_UNITS[unit] * _NANOSECONDS) - count
    if room < 0:
        return _too_high(rate, "bytes")
    # The bucket holds one unit of time by itself; the burst is on top of that.
    extra = int(max(0, min(max(rate * burst, mtu) - count, room, _LARGEST_BURST)))
    warning = _rounding(rate, "bytes", count, unit, _SMALLEST_PACKET)
    return Limit(f"{count} bytes/{unit} burst {extra} bytes", warning)


def packet_limit(rate: float, burst: float) -> Limit:
    if math.isinf(rate):
        return Limit(None)
    if rate > _NANOSECONDS:
        return _too_high(rate, "packets")
    count, unit = _whole_count(rate)
    bucket = max(fewest_packets(rate), round(min(rate * burst, _LARGEST_BURST)))
    warning = _rounding(rate, "packets", count, unit, 1)
    return Limit(f"{count}/{unit} burst {bucket} packets", warning)


def _whole_count(rate: float) -> tuple[int, str]:
    """In the shortest unit of time that gives a close enough whole number."""
    for unit, seconds in _UNITS.items():
        count = max(1, round(rate * seconds))
        if math.isclose(count, rate * seconds, rel_tol=_CLOSE_ENOUGH):
            return count, unit
    return count, unit


def _rounding(rate: float, what: str, count: int, unit: str, smallest: int) -> str | None:
    # A packet costs a whole number of nanoseconds, rounded down.
    cost = _UNITS[unit] * _NANOSECONDS * smallest // count
    enforced = _NANOSECONDS * smallest / cost
    if math.isclose(enforced, rate, rel_tol=_WORTH_A_WARNING):
        return None
    return f"nftables rounds {rate:g} {what} a second to as much as {enforced:g}"


def _too_high(rate: float, what: str) -> Limit:
    return Limit(None, f"{rate:g} {what} a second is more than nftables can count: no limit is set")
