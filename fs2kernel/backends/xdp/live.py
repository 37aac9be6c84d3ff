"""The `table` strategy for a rule set that changes: one program for any field and action."""

import struct
from collections.abc import Sequence
from random import Random
from typing import NamedTuple

from fs2kernel.backends.xdp import key, table
from fs2kernel.backends.xdp.cells import Feature, Phase
from fs2kernel.backends.xdp.cuts import Entry
from fs2kernel.backends.xdp.hits import Hit, Hits
from fs2kernel.backends.xdp.labels import Labels
from fs2kernel.backends.xdp.live_index import KEY_WORDS, LiveIndex, word_of
from fs2kernel.backends.xdp.memory import KIND_PHASE, Memory
from fs2kernel.backends.xdp.shapes import Shapes
from fs2kernel.backends.xdp.source import Classifier, field_set, header
from fs2kernel.lower.form import LoweredRule, Program
from fs2kernel.rules.actions import GUARD_GROUP, NO_GROUP, Group
from fs2kernel.rules.evaluator import reads_behind_header_chain
from fs2kernel.rules.fields import Family


class _Held(NamedTuple):
    order: bytes
    family: Family
    hit: Hit


def live_classifier() -> Classifier:
    constants: dict[str, int | str] = {**table.LAYOUT, "FS_STEPS": table.MOST_PHASED_STEPS}
    for family in Family:
        name, words = f"FS_{family.name}", (1 << KEY_WORDS[family]) - 1
        constants[f"{name}_FIELDS"] = field_set(f for f in key.PLACES if family in f.families)
        constants[f"{name}_COMPARED"] = constants[f"{name}_HASHED"] = words
        constants[f"{name}_INDEX"] = sum(Feature)
    return Classifier(constants, header("index.h"))


def _order(item: LoweredRule) -> bytes:
    last, number, sub_group = item.rule.actions.group.turn
    return struct.pack("!B?IH", item.rule.family, last, number + 1, sub_group) + item.rule.rank


class LiveTable:
    def __init__(self, program: Program, hits: Hits, memory: Memory, random: Random) -> None:
        self._hits, self._memory, self._shapes = hits, memory, Shapes()
        self._held = {
            item.id: _Held(_order(item), item.rule.family, hits.by_id[item.id])
            for item in program.rules
            if item.clauses
        }
        self._by_order = {held.order: held for held in self._held.values()}
        self._orders = {held.hit.slot: held.order for held in self._held.values()}
        labels = {held.order: held.hit.label for held in self._held.values()}
        self._labels = Labels(labels, self._relabel)
        self._indexes = {
            family: LiveIndex(memory, family, self._shapes, random, self._label_of)
            for family in Family
        }
        self._roots: dict[tuple[int, Family, Group, bool], int] = {}
        groups = {GUARD_GROUP, NO_GROUP, *(item.rule.actions.group for item in program.rules)}
        for number, view in enumerate(program.views):
            for family in Family:
                self._write_phases(number, family, view.of(family), groups)
        # For each view, the rules for whose sake it bounds IPv6 header chains.
        self._walking = [
            {item.id for item in view.rules if reads_behind_header_chain([item.rule])}
            for view in program.views
        ]

    def hit_of(self, rule_id: str) -> Hit | None:
        held = self._held.get(rule_id)
        return held.hit if held else None

    def put(self, item: LoweredRule, views: Sequence[int]) -> None:
        """Raises MemoryFullError. The new form of a rule is in before the old one goes."""
        if item.rule.family is Family.IPV6:
            self._note_walking(item.id, views if reads_behind_header_chain([item.rule]) else ())
        old = self._held.pop(item.id, None)
        if item.clauses:
            family, order = item.rule.family, _order(item)
            held = _Held(order, family, self._hits.add(item, self._labels.add(order)))
            self._held[item.id] = self._by_order[order] = held
            self._orders[held.hit.slot] = order
            for view in views:
                root = self._roots[view, family, item.rule.actions.group, item.effect.continues]
                for entry in table.entries_of(item, held.hit, self._shapes):
                    self._indexes[family].insert(root, entry)
        if old:
            self._release(old)

    def drop(self, rule_id: str) -> None:
        self._note_walking(rule_id, ())
        if old := self._held.pop(rule_id, None):
            self._release(old)

    def close(self) -> None:
        """These refer back to the table, and a hook seldom runs the cyclic collector."""
        del self._labels, self._indexes

    def _release(self, old: _Held) -> None:
        self._indexes[old.family].strike_out(old.hit.slot)
        del self._orders[old.hit.slot]
        if self._by_order[old.order] is old:
            del self._by_order[old.order]
            self._labels.remove(old.order)

    def _note_walking(self, rule_id: str, views: Sequence[int]) -> None:
        for view, rules in enumerate(self._walking):
            if view in views or rule_id in rules:
                (rules.add if view in views else rules.remove)(rule_id)
                self._memory.set_bounds_chains(view, bool(rules))

    def _label_of(self, slot: int) -> int:
        return self._labels[self._orders[slot]]

    def _relabel(self, order: bytes, label: int) -> None:
        held = self._by_order[order]
        self._indexes[held.family].relabel(held.hit.slot, label)

    def _write_phases(
        self, view: int, family: Family, rules: list[LoweredRule], groups: set[Group]
    ) -> None:
        """Every stage gets its indexes, even while they are empty."""
        entries: dict[tuple[Group, bool], list[Entry]] = {}
        for item in rules:
            entries.setdefault((item.rule.actions.group, item.effect.continues), []).extend(
                table.entries_of(item, self._hits.by_id[item.id], self._shapes)
            )
        phases: list[tuple[Group, Phase]] = []
        for group in sorted(groups, key=lambda group: group.turn):
            new_group = phases and phases[-1][0].number != group.number
            phases.append(
                (group, Phase.NEW_STAGE | Phase.NEW_GROUP if new_group else Phase.NEW_STAGE)
            )
            if group != GUARD_GROUP:
                phases.append((group, Phase.CONTINUING))
        reference = 0
        for group, flags in reversed(phases):
            continuing = flags is Phase.CONTINUING
            root = self._indexes[family].build(entries.get((group, continuing), []))
            reference = self._memory.add(struct.pack("3I", root, reference, flags)) | KIND_PHASE
            self._roots[view, family, group, continuing] = word_of(reference)
        self._memory.set_root(view, family, reference)
