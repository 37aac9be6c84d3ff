"""A program as one load: its chains, sets and objects, not yet hooked to any device."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fs2kernel.backends.nft.actions import Actions, Notes
from fs2kernel.backends.nft.arrange import Arranger
from fs2kernel.backends.nft.choices import bits_needed
from fs2kernel.backends.nft.deferred import DeferredActions
from fs2kernel.backends.nft.entries import Statements, Writer, entries_of
from fs2kernel.backends.nft.mask_index import index
from fs2kernel.backends.nft.matches import id_size, octets
from fs2kernel.backends.nft.moves import TAG
from fs2kernel.backends.nft.names import Names
from fs2kernel.backends.nft.room import without_room
from fs2kernel.backends.nft.state import Needs, NoRoomError, State, clear, in_mark
from fs2kernel.backends.nft.steering import (
    InboundSteering,
    OutboundSteering,
    Steering,
    unnumbered,
    word_fields,
)
from fs2kernel.backends.nft.steps import Steps
from fs2kernel.backends.nft.table import Table, rule
from fs2kernel.errors import RefusedRulesError
from fs2kernel.lower.form import LoweredRule, Program, View
from fs2kernel.lower.marks import mark_slice
from fs2kernel.rules.fields import Family

_VERSIONS = {Family.IPV4: 0x40, Family.IPV6: 0x60}


class CompiledLoad(NamedTuple):
    text: str
    warnings: list[str]
    samples: bool


def compile_load(
    program: Program,
    names: Names,
    mtu: int,
    sample_group: int,
    starts: Mapping[str, tuple[int, int]] | None = None,
) -> CompiledLoad:
    """`starts` has the packets and bytes at which new counters start, by name.

    Raises RefusedRulesError if there is no room for the state that some rules need.
    """
    table = Table(names, starts or {})
    steps = Steps(table, program.settings, mtu + TAG, sample_group)
    warnings = []
    try:
        for number, view in enumerate(program.views):
            table.view = number
            warnings += _compile_view(table, program, view, steps)
    except NoRoomError:
        refused = without_room(program, lambda fewer: _fits(fewer, table, steps))
        raise RefusedRulesError(refused) from None
    return CompiledLoad(table.text(), [*steps.warnings, *warnings], steps.samples)


def _fits(program: Program, table: Table, steps: Steps) -> bool:
    try:
        for view in program.views:
            for family in Family:
                _Classifier(table, program, view, family, steps)
    except NoRoomError:
        return False
    return True


def _compile_view(table: Table, program: Program, view: View, steps: Steps) -> list[str]:
    mark_mask = program.settings.mark_mask
    plain, odd, classifiers, warnings = [], [], [], []
    for family in Family:
        planned = _Classifier(table, program, view, family, steps)
        state = planned.state
        if not planned.rules and not state.walks:
            continue
        arranger, classifier = planned.write()
        clean = clear(*state.taken)
        plain.append(arranger.plain(clean))
        odd += arranger.odd(clean)
        classifiers.append(f"{octets(0)} & 0xf0 == {_VERSIONS[family]:#x} goto {classifier}")
        if view.outbound and state.borrowed[0]:
            warnings.append(
                f"outbound {family.label} packets on {', '.join(x.device for x in view.ports)} "
                f"lose the bits {state.borrowed[0]:#x} of their priority; widen --mark-mask"
            )
    arranging = table.chain([*plain, *odd, "accept"], "arrange")
    # A packet that was policed on its way in still has that policer's number.
    first = [clear(in_mark(mark_slice(mark_mask).policer))] if view.outbound else []
    table.chain([*first, f"jump {arranging}", *classifiers], "enter")
    return warnings


class _Classifier:
    """For one family in one view. Making it lays out the state, and writes nothing yet."""

    def __init__(
        self, table: Table, program: Program, view: View, family: Family, steps: Steps
    ) -> None:
        self._table, self._family, self._settings = table, family, program.settings
        self.rules = rules = view.of(family)
        clauses = {clause for item in rules for clause in item.clauses}
        needs = Needs(
            transport={clause.transport for clause in clauses},
            walks=family is Family.IPV6 and view.bounds_chains,
            longest_id=max(map(id_size, clauses), default=0),
            choices=max(map(bits_needed, rules), default=0),
            word=word_fields(program, rules),
        )
        free_mark = program.settings.mark_mask if view.outbound else unnumbered(program, rules)
        self.state = state = State(needs, view.outbound, free_mark)
        steering: Steering = (OutboundSteering if view.outbound else InboundSteering)(
            program, rules, state
        )
        self._steering = steering
        notes, stages = Notes(rules), view.stages(family)
        # With one pass, the kernel would check these ways out once for every rule.
        many_exits = needs.longest_id or (view.outbound and any(x.effect.policer for x in rules))
        self._actions: Actions | DeferredActions
        if (
            sum(notes.widths) > state.spare
            or many_exits
            or len(stages) > 1
            or any(map(steps.wants_sample, rules))
        ):
            self._actions = DeferredActions(table, family, stages, state, steps, steering)
        else:
            self._actions = Actions(table, family, notes, state, steps, steering)
        state.complete()

    def write(self) -> tuple[Arranger, str]:
        """Gives the name of the chain that takes an arranged packet to its verdict."""
        table, family, actions = self._table, self._family, self._actions
        first_time = actions.first_time if isinstance(actions, DeferredActions) else ""
        made = Arranger(table, family, self.state, self._settings, first_time)
        if isinstance(actions, DeferredActions):
            body = actions.passes(lambda some, act: table.chain(self._indexed(some, act, 1)), made)
            pending = []
        else:
            body, pending = self._indexed(self.rules, actions.statements, 0), actions.pending()
        leaving = self._steering.leave(table)
        ending = [rule(made.untouched, "accept"), *pending, *made.put_back, *leaving]
        finish = table.chain(ending, f"{family.label}_finish")
        return made, table.chain([*body, f"goto {finish}"], family.label)

    def _indexed(self, some: Sequence[LoweredRule], act: Statements, depth: int) -> list[str]:
        writer = Writer(self._table, self._family, act)
        return index(writer, entries_of(self._family, some, self.state), depth)
