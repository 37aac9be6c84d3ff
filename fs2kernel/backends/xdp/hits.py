"""What the program needs when a rule matches: its counter, its actions and its limiter."""

import math
import struct
from enum import IntFlag
from typing import NamedTuple

from fs2kernel.backends.xdp.memory import Memory
from fs2kernel.lower.form import LoweredRule
from fs2kernel.rules.actions import Actions

SLOT_LONG_CHAINS = 0
BUDGET = struct.Struct("QQQII")  # struct budget in bpf/limiter.h

_TICKS_PER_SECOND = 16 * 10**9
# Bounds that keep the limiter's sums inside 64 bits: about two years, and a byte in 18 minutes.
_LONGEST_TIME = 1 << 60
_DEAREST_BYTE = 1 << 44
_LAST_LABEL = (1 << 32) - 1


class Action(IntFlag):
    """The low six bits of an action word hold the DSCP."""

    DISCARD = 1 << 6
    MARK = 1 << 7
    BYTE_RATE = 1 << 8
    PACKET_RATE = 1 << 9
    CONTINUE = 1 << 10


class Hit(NamedTuple):
    """struct hit in bpf/actions.h."""

    label: int
    slot: int  # a rule with a limiter counts the packets over its rate in the next slot
    action: int
    limiter: int


class Hits:
    """Hands out labels, counters and limiters to rules, which must come in precedence order."""

    def __init__(self, memory: Memory, rules: int, burst: float, mtu: int) -> None:
        self._memory = memory
        self._burst, self._mtu = burst, mtu
        self._label_gap = _LAST_LABEL // (rules + 1)  # room to insert rules later
        self._words: dict[Actions, int] = {}
        self.by_id: dict[str, Hit] = {}
        self.slots = SLOT_LONG_CHAINS + 1

    @property
    def actions(self) -> Action:
        """Every kind of action in use."""
        return Action(sum(kind for kind in Action if any(w & kind for w in self._words.values())))

    def add(self, item: LoweredRule) -> Hit:
        actions, slot, limiter = item.rule.actions, self.slots, 0
        word = self._words.get(actions)
        if word is None:
            word = self._words[actions] = _action_word(actions)
        self.slots += 1
        if not actions.discards and (actions.byte_rate or actions.packet_rate):
            limiter = self._memory.add(
                self._budget(actions.byte_rate, self._mtu, _DEAREST_BYTE)
                + self._budget(actions.packet_rate, 1, _LONGEST_TIME)
            )
            self.slots += 1
        label = (len(self.by_id) + 1) * self._label_gap
        hit = self.by_id[item.id] = Hit(label, slot, word, limiter)
        return hit

    def _budget(self, rate: float | None, full_packet: int, dearest: int) -> bytes:
        if rate is None or math.isinf(rate):
            return bytes(BUDGET.size)
        cost = min(_TICKS_PER_SECOND / rate, dearest)
        burst = min(max(self._burst * _TICKS_PER_SECOND, full_packet * cost, 1), _LONGEST_TIME)
        return BUDGET.pack(0, int(burst), int(cost), int(cost % 1 * (1 << 32)), self.slots)


def _action_word(actions: Actions) -> int:
    word = Action.CONTINUE if actions.continues else Action(0)
    if actions.discards:
        return int(word | Action.DISCARD)
    if actions.byte_rate is not None:
        word |= Action.BYTE_RATE
    if actions.packet_rate is not None:
        word |= Action.PACKET_RATE
    return int(word) if actions.dscp is None else int(word | Action.MARK) | actions.dscp
