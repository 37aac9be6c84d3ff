"""Which rates go to tc policers. The others stay with the in-path limiter."""

import math

from fs2kernel.lower.form import Effect, LoweredRule, Policer
from fs2kernel.lower.host import Host
from fs2kernel.lower.marks import Numbering, mark_slice
from fs2kernel.settings import Settings

# tc takes whole numbers, and its bucket holds at most 274 seconds: a jumbo frame must fit.
_WORST_ROUNDING = 0.01
_LOWEST_BYTE_RATE = 100
_HIGHEST_RATE = 1 << 40


def assign_policers(
    rules: list[LoweredRule], settings: Settings, host: Host
) -> tuple[list[LoweredRule], dict[int, Policer], list[str]]:
    """The rules with their new effects, the policers by number, and warnings."""
    if settings.policer == "inline" or not host.polices:
        return rules, {}, []
    rated = [item.effect for item in rules if _kinds(item.effect) != (False, False)]
    several_stages = len({item.rule.actions.group for item in rules}) > 1
    goes_on = several_stages or any(effect.continues for effect in rated)
    # The mark names one policer. If a packet's two rates can come from two rules, only the
    # byte rates can go by it.
    bytes_only = goes_on and len(set(map(_kinds, rated))) > 1
    largest = mark_slice(settings.mark_mask).policer.largest
    numbering = Numbering(largest, host.policers, host.other_policers)
    left_inline: dict[str, list[str]] = {}

    def assigned(item: LoweredRule) -> LoweredRule:
        effect = item.effect
        byte_rate, packet_rate = effect.byte_rate, None if bytes_only else effect.packet_rate
        if packet_rate is None and is_limit(effect.packet_rate):
            why = "packet rates stay there while rules that continue mix the two kinds of rate"
            left_inline.setdefault(why, []).append(item.id)
        if byte_rate is None and packet_rate is None:
            return item
        number = 0
        if item.clauses and (is_limit(byte_rate) or is_limit(packet_rate)):
            if not (_fits(byte_rate, _LOWEST_BYTE_RATE) and _fits(packet_rate, 1)):
                left_inline.setdefault("tc cannot hold such a rate", []).append(item.id)
            elif found := numbering.number(
                Policer(item.id, _whole(byte_rate), _whole(packet_rate))
            ):
                number = found
                effect = effect._replace(
                    byte_rate=byte_rate and math.inf,
                    packet_rate=effect.packet_rate if packet_rate is None else math.inf,
                )
            else:
                why = f"the mark has room for {largest} policers; widen --mark-mask"
                left_inline.setdefault(why, []).append(item.id)
        return item._replace(effect=effect._replace(policer=number))

    policed = [assigned(item) for item in rules]
    warnings = [
        f"{_named(ids)}: the in-path limiter is used, not tc: {why}"
        for why, ids in left_inline.items()
        if settings.policer == "tc"
    ]
    return (policed if numbering.used else rules), numbering.used, warnings


def fewest_packets(rate: float) -> int:
    """The smallest bucket. One of a single packet loses the credit between two arrivals, which
    only matters at a rate that is meant to let something through."""
    return 2 if rate >= 1 else 1


def _kinds(effect: Effect) -> tuple[bool, bool]:
    return effect.byte_rate is not None, effect.packet_rate is not None


def is_limit(rate: float | None) -> bool:
    return rate is not None and 0 < rate < math.inf


def _whole(rate: float | None) -> int | None:
    return None if rate is None or math.isinf(rate) else round(rate)


def _fits(rate: float | None, lowest: int) -> bool:
    if rate is None or math.isinf(rate):
        return True
    return lowest <= rate <= _HIGHEST_RATE and abs(round(rate) - rate) <= rate * _WORST_ROUNDING


def _named(ids: list[str]) -> str:
    return f"rule {ids[0]}" + (f" and {len(ids) - 1} more" if len(ids) > 1 else "")
