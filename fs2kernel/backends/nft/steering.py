"""The numbers that go into the packet mark, for a tc policer and for a route."""

from collections.abc import Sequence

from fs2kernel.backends.nft.state import Bits, State, clear, fill, in_mark
from fs2kernel.backends.nft.table import Table, rule
from fs2kernel.lower.form import LoweredRule, Program
from fs2kernel.lower.marks import mark_slice

DETOUR = "fs2k-detour"
_KINDS = ("policer", "route")


class InboundSteering:
    """No rule reads the mark, so the first rule that has a number writes it at once."""

    def __init__(self, program: Program, rules: Sequence[LoweredRule], state: State) -> None:
        self._fields, self._state = mark_slice(program.settings.mark_mask), state
        self._copies = {number for number, route in program.routes.items() if route.copy}
        going_on = [item.effect for item in rules if item.effect.continues]
        self._supplied = {
            kind: state.take(int(any(getattr(effect, kind) is not None for effect in going_on)))
            for kind in _KINDS
        }
        detours = any(x.effect.policer or x.effect.route in self._copies for x in rules)
        self._detour = state.take(int(detours))

    def steps(self, item: LoweredRule) -> list[str]:
        steps = []
        for kind, supplied in self._supplied.items():
            number = getattr(item.effect, kind)
            if number is None:
                continue
            notes = [supplied] if item.effect.continues else []
            if number and (kind == "policer" or number in self._copies):
                notes.append(self._detour)
            write = in_mark(getattr(self._fields, kind)).store(number) if number else ""
            if write or notes:
                steps.append(rule(supplied.equals(0), write, fill(*notes)))
        return steps

    def leave(self, table: Table) -> list[str]:
        """The last rules, for a packet that has been put back."""
        clean = clear(*self._state.taken)
        detour = rule(self._detour.equals(1), clean, f'fwd to "{DETOUR}"')
        return [*([detour] if self._detour.width else []), rule(clean, "accept")]


class OutboundSteering:
    """The mark holds the state, so a policer is only noted there, and is written last."""

    def __init__(self, program: Program, rules: Sequence[LoweredRule], state: State) -> None:
        self._field = in_mark(mark_slice(program.settings.mark_mask).policer)
        self._state = state
        policers = {item.effect.policer for item in rules if item.effect.policer is not None}
        used = sorted(policers) if any(policers) else []
        self._notes = {policer: note for note, policer in enumerate(used, 1)}
        self._noted: Bits = state.take(len(used).bit_length())

    def steps(self, item: LoweredRule) -> list[str]:
        if item.effect.policer not in self._notes:
            return []
        return [rule(self._noted.equals(0), self._noted.store(self._notes[item.effect.policer]))]

    def leave(self, table: Table) -> list[str]:
        clean = clear(*self._state.taken)
        exits = {
            note: "goto " + table.chain([rule(clean, self._field.store(policer), "accept")])
            for policer, note in self._notes.items()
            if policer
        }
        rules = [rule(clean, "accept")]
        if exits:
            rules.insert(0, f"{self._noted.read} vmap {self._noted.map(table, 'verdict', exits)}")
        return rules


Steering = InboundSteering | OutboundSteering
