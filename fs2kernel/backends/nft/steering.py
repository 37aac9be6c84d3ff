"""The numbers that go into the packet mark, for a tc policer and a route, and the APN word."""

from collections.abc import Sequence

from fs2kernel.backends.nft.state import (
    MARK,
    PRIORITY,
    Bits,
    State,
    at_mask,
    clear,
    fill,
    in_mark,
    write,
)
from fs2kernel.backends.nft.table import Table, rule
from fs2kernel.lower.form import APN_GENERATION, LoweredRule, Program
from fs2kernel.lower.marks import mark_slice
from fs2kernel.rules.actions import Group

DETOUR = "fs2k-detour"
_KINDS = ("policer", "route")
_ALL_OF_WORD = 0xFFFFFFF0


def word_fields(program: Program, rules: Sequence[LoweredRule]) -> list[Bits]:
    """Those of the APN word, if these rules build one. The first is set whenever any is."""
    if program.apn is None or all(item.effect.apn is None for item in rules):
        return []
    return [at_mask(field.mask) for field in (program.apn.form_field, *program.apn.part_fields)]


def unnumbered(program: Program, rules: Sequence[LoweredRule]) -> int:
    """The bits of our slice of the mark that no number of these inbound rules reaches."""
    mark_mask = free = program.settings.mark_mask
    for kind in _KINDS:
        field = in_mark(getattr(mark_slice(mark_mask), kind))
        largest = max((getattr(item.effect, kind) or 0 for item in rules), default=0)
        free &= ~field.part(0, largest.bit_length()).mask
    return free


class InboundSteering:
    """No rule reads the mark, so the first rule that has a number writes it at once."""

    def __init__(
        self, program: Program, rules: Sequence[LoweredRule], state: State, last_stage: Group | None
    ) -> None:
        self._fields, self._state = mark_slice(program.settings.mark_mask), state
        self._generation = program.apn.generation if program.apn else 0
        self._copies = {number for number, route in program.routes.items() if route.copy}
        self._last_stage = last_stage
        going_on = [item.effect for item in rules if self._goes_on(item)]
        self._supplied = {
            kind: state.take(int(any(getattr(effect, kind) is not None for effect in going_on)))
            for kind in _KINDS
        }
        detours = any(x.effect.policer or x.effect.route in self._copies for x in rules)
        self._detour = state.take(int(detours))

    def _goes_on(self, item: LoweredRule) -> bool:
        return item.effect.continues or item.rule.actions.group != self._last_stage

    def admits(self, item: LoweredRule) -> bool:
        """Whether the state has the bits for one more rule, and is out of its numbers' way."""
        effect = item.effect
        for kind, supplied in self._supplied.items():
            if (number := getattr(effect, kind)) is None:
                continue
            in_the_way = number << getattr(self._fields, kind).shift & self._state.of_mark
            if in_the_way or (self._goes_on(item) and not supplied.width):
                return False
        if (effect.policer or effect.route in self._copies) and not self._detour.width:
            return False
        return effect.apn is None or bool(self._state.word)

    def steps(self, item: LoweredRule) -> list[str]:
        steps = []
        for kind, supplied in self._supplied.items():
            number = getattr(item.effect, kind)
            if number is None:
                continue
            notes = [supplied] if self._goes_on(item) else []
            if number and (kind == "policer" or number in self._copies):
                notes.append(self._detour)
            field = in_mark(getattr(self._fields, kind))
            ours = field.mask & ~self._state.of_mark
            store = write(MARK, ours, number << field.shift) if number else ""
            if store or notes:
                steps.append(rule(supplied.equals(0), store, fill(*notes)))
        if word := item.effect.apn:
            steps += [
                rule(bits.equals(0), bits.store((word.value & bits.mask) >> bits.shift))
                for bits in self._state.word
                if word.mask & bits.mask
            ]
        return steps

    def leave(self, table: Table) -> list[str]:
        """The last rules, for a packet that has been put back."""
        state, onward = self._state, f'fwd to "{DETOUR}"'
        clean, rules = clear(*state.taken), []
        if state.word:
            others = _ALL_OF_WORD & ~sum(bits.mask for bits in state.word)
            mark = write(MARK, state.of_mark, 0) if state.of_mark else ""
            handed = write(PRIORITY, others, self._generation)
            rules.append(rule(state.word[0].differs(0), mark, handed, onward))
        if self._detour.width:
            no_word = clear(*state.taken, at_mask(APN_GENERATION))
            rules.append(rule(self._detour.equals(1), no_word, onward))
        return [*rules, rule(clean, "accept")]


class OutboundSteering:
    """The mark holds the state, so a policer is only noted there, and is written last."""

    def __init__(self, program: Program, rules: Sequence[LoweredRule], state: State) -> None:
        self._field = in_mark(mark_slice(program.settings.mark_mask).policer)
        self._state = state
        policers = {item.effect.policer for item in rules if item.effect.policer is not None}
        used = sorted(policers) if any(policers) else []
        self._notes = {policer: note for note, policer in enumerate(used, 1)}
        self._noted: Bits = state.take(len(used).bit_length())

    def admits(self, item: LoweredRule) -> bool:
        policer = item.effect.policer
        return policer in self._notes or policer is None or not (policer or self._notes)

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
