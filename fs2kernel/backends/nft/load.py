"""A program as one load: its chains, sets and objects, not yet hooked to any device."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fs2kernel.backends.nft.actions import Actions, Notes
from fs2kernel.backends.nft.address_index import index
from fs2kernel.backends.nft.arrange import Arranger
from fs2kernel.backends.nft.deferred import DeferredActions
from fs2kernel.backends.nft.entries import Statements, Writer, entries_of
from fs2kernel.backends.nft.matches import octets
from fs2kernel.backends.nft.moves import TAG
from fs2kernel.backends.nft.names import Names
from fs2kernel.backends.nft.state import State, clear, in_mark
from fs2kernel.backends.nft.steering import InboundSteering, OutboundSteering, Steering
from fs2kernel.backends.nft.steps import Steps
from fs2kernel.backends.nft.table import Table, rule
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
    """`starts` has the packets and bytes at which new counters start, by name."""
    table = Table(names, starts or {})
    steps = Steps(table, program.settings, mtu + TAG, sample_group)
    warnings = []
    for number, view in enumerate(program.views):
        table.view = number
        warnings += _compile_view(table, program, view, steps)
    return CompiledLoad(table.text(), [*steps.warnings, *warnings], steps.samples)


def _compile_view(table: Table, program: Program, view: View, steps: Steps) -> list[str]:
    mark_mask = program.settings.mark_mask
    plain, odd, classifiers, warnings = [], [], [], []
    for family in Family:
        rules = view.of(family)
        walks = family is Family.IPV6 and view.bounds_chains
        if not rules and not walks:
            continue
        transport = {clause.transport for item in rules for clause in item.clauses}
        state = State(transport, walks, mark_mask if view.outbound else None)
        arranger, classifier = _compile_family(table, program, family, rules, state, steps)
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


def _compile_family(
    table: Table,
    program: Program,
    family: Family,
    rules: Sequence[LoweredRule],
    state: State,
    steps: Steps,
) -> tuple[Arranger, str]:
    """Gives the name of the chain that takes an arranged packet to its verdict."""

    def indexed(some: Sequence[LoweredRule], statements: Statements, depth: int) -> list[str]:
        return index(Writer(table, family, statements), entries_of(family, some, state), depth)

    def arranger(first_time: str) -> Arranger:
        state.complete()
        return Arranger(table, family, state, program.settings.long_chains, first_time)

    steering: Steering = (OutboundSteering if state.outbound else InboundSteering)(
        program, rules, state
    )
    notes = Notes(rules)
    finish = table.local(f"{family.label}_finish")
    # With one pass, the kernel would check the exit for each policer once for every rule.
    many_exits = state.outbound and any(item.effect.policer for item in rules)
    if sum(notes.widths) > state.spare or many_exits or any(map(steps.wants_sample, rules)):
        deferred = DeferredActions(table, family, rules, state, steps, steering)
        made = arranger(deferred.first_time)
        body = deferred.passes(lambda some, act: table.chain(indexed(some, act, 1)), made)
        pending = []
    else:
        actions = Actions(table, family, notes, state, steps, steering)
        made = arranger("")
        body, pending = indexed(rules, actions.statements, 0), actions.pending()
    ending = [rule(made.untouched, "accept"), *pending, *made.put_back, *steering.leave(table)]
    table.chain(ending, f"{family.label}_finish")
    return made, table.chain([*body, f"goto {finish}"], family.label)
