"""A program as one load: its chains, sets and objects, not yet hooked to any device."""

from collections.abc import Mapping
from typing import NamedTuple

from fs2kernel.backends.nft import arrange
from fs2kernel.backends.nft.actions import Actions
from fs2kernel.backends.nft.address_index import index
from fs2kernel.backends.nft.entries import Writer, entries_of
from fs2kernel.backends.nft.matches import octets
from fs2kernel.backends.nft.moves import TAG
from fs2kernel.backends.nft.names import Names
from fs2kernel.backends.nft.state import State
from fs2kernel.backends.nft.table import Table
from fs2kernel.lower.form import Program
from fs2kernel.rules.fields import Family

_VERSIONS = {Family.IPV4: 0x40, Family.IPV6: 0x60}


class CompiledLoad(NamedTuple):
    text: str
    warnings: list[str]


def compile_load(
    program: Program, names: Names, mtu: int, starts: Mapping[str, tuple[int, int]] | None = None
) -> CompiledLoad:
    """`starts` has the packets and bytes at which new counters start, by name."""
    table = Table(names, starts or {})
    settings = program.settings
    plain, odd, classifiers, warnings = [], [], [], []
    for family in Family:
        rules = program.matchable(family)
        walks = family is Family.IPV6 and program.bounds_chains
        if not rules and not walks:
            continue
        state = State({clause.transport for item in rules for clause in item.clauses}, walks)
        actions = Actions(table, family, rules, state, settings.burst, mtu + TAG)
        warnings += actions.warnings
        plain.append(arrange.plain(table, family, state))
        odd += arrange.odd(table, family, state, settings.long_chains)
        layers = index(Writer(table, family, actions), entries_of(family, rules, state))
        classifier = table.chain([*layers, f"goto {actions.finish}"], family.label)
        classifiers.append(f"{octets(0)} & 0xf0 == {_VERSIONS[family]:#x} goto {classifier}")
        finish = [*actions.pending(), *arrange.restore(table, family, state)]
        table.chain(finish, f"{family.label}_finish")
    arranging = table.chain([*plain, *odd, "accept"], "arrange")
    table.chain([f"jump {arranging}", *classifiers], "enter")
    return CompiledLoad(table.text(), warnings)
