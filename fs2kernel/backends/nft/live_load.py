"""A load that is changed rule by rule. Its machinery stays, and only its indexes change."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from fs2kernel.backends.nft.deferred import Selection
from fs2kernel.backends.nft.entries import Statements
from fs2kernel.backends.nft.live_index import Compile, Node
from fs2kernel.backends.nft.live_table import LiveTable
from fs2kernel.backends.nft.load import Classifier, CompiledLoad, compile_view
from fs2kernel.backends.nft.moves import TAG
from fs2kernel.backends.nft.names import Names
from fs2kernel.backends.nft.steps import Steps
from fs2kernel.lower.form import LoweredRule, Program
from fs2kernel.rules.evaluator import reads_behind_header_chain
from fs2kernel.rules.fields import Family

_ROOT_DEPTH = 1


class _Pass(NamedTuple):
    selection: Selection
    root: Node
    compile_list: Compile


class _LiveClassifier(Classifier):
    live = True

    def __init__(
        self, table: LiveTable, program: Program, number: int, family: Family, steps: Steps
    ) -> None:
        super().__init__(table, program, program.views[number], family, steps)
        self._live_table, self._number = table, number
        self._passes: list[_Pass] = []
        self._changed: dict[int, _Pass] = {}

    def change(self, item: LoweredRule, present: bool) -> None:
        stage = self.groups.index(item.rule.actions.group)
        for at, each in enumerate(self._passes):
            if each.selection.stage == stage and each.selection.wanted(item):
                each.root.change(item, present)
                self._changed[at] = each

    def write_changes(self) -> None:
        table = self._live_table
        table.view = self._number
        for _, root, compile_list in self._changed.values():
            root.refill(table, root.lines(table, compile_list, _ROOT_DEPTH))
        self._changed = {}

    def _pass(self, selection: Selection, act: Statements) -> str:
        table, root, compile_list = self._live_table, Node(), partial(self._indexed, act)
        for item in filter(selection.wanted, selection.rules):
            root.change(item, True)
        self._passes.append(_Pass(selection, root, compile_list))
        return root.create(table, root.lines(table, compile_list, _ROOT_DEPTH))


class LiveLoad:
    """Takes the arguments of `compile_load`. Raises NoRoomError if the state does not fit."""

    def __init__(
        self,
        program: Program,
        names: Names,
        mtu: int,
        sample_group: int,
        starts: Mapping[str, tuple[int, int]],
    ) -> None:
        self._table = table = LiveTable(names, starts)
        self._steps = steps = Steps(table, program.settings, mtu + TAG, sample_group)
        self._views: list[dict[Family, _LiveClassifier]] = []
        self._rules: dict[str, tuple[LoweredRule, list[_LiveClassifier]]] = {}
        # For each view with the bound on IPv6 header chains, the rules that call for it.
        self._bounding: dict[int, set[str]] = {}
        idle = [item for item in program.rules if not item.clauses]
        warnings = []
        for number, view in enumerate(program.views):
            table.view = number
            made = {each: _LiveClassifier(table, program, number, each, steps) for each in Family}
            warnings += compile_view(table, program, view, made)
            self._views.append(made)
            if view.bounds_chains and (ids := {x.id for x in (*view.rules, *idle) if _bounds(x)}):
                self._bounding[number] = ids
            for item in view.rules:
                self._rules.setdefault(item.id, (item, []))[1].append(made[item.rule.family])
        (text,) = table.transactions()
        samples = program.settings.sample_rate > 0
        self.first = CompiledLoad(text, [*steps.warnings, *warnings], samples)

    def edit(
        self, put: Sequence[tuple[LoweredRule, Sequence[int]]], drop: Sequence[str]
    ) -> list[str] | None:
        """The transactions to run. After None, which asks for a fresh load, this one is spent."""
        placed = [(item, [self._views[n][item.rule.family] for n in views]) for item, views in put]
        if not all(each.admits(item) for item, classifiers in placed for each in classifiers):
            return None
        for number, ids in self._bounding.items():
            ids.difference_update(drop)
            ids.update(item.id for item, views in put if number in views and _bounds(item))
            if not ids:
                return None
        for rule_id in (*drop, *[item.id for item, _ in put]):
            if rule_id in self._rules:
                old, classifiers = self._rules.pop(rule_id)
                for each in classifiers:
                    each.change(old, False)
        for item, classifiers in placed:
            if item.clauses:
                self._rules[item.id] = item, classifiers
                for each in classifiers:
                    each.change(item, True)
        warned = len(self._steps.warnings)
        for view in self._views:
            for each in view.values():
                each.write_changes()
        # Only a fresh load can tell the user that a rate is not kept exactly.
        return self._table.transactions() if len(self._steps.warnings) == warned else None

    def sweep(self) -> str:
        """The commands that delete what the last edit left unused."""
        return "\n".join(self._table.sweep())


def _bounds(item: LoweredRule) -> bool:
    return reads_behind_header_chain([item.rule])
