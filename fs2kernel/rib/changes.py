"""What the table tells its caller."""

from typing import NamedTuple

from fs2kernel.errors import Refusal
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.rules.rule import Rule


class Change(NamedTuple):
    key: bytes
    rule: Rule | None  # None removes
    cause: str
    peer: str


class Rejected(NamedTuple):
    kind: str  # a fixed label, for metrics
    refusal: Refusal
    peer: str


class Census(NamedTuple):
    """Counts by state. Every state is always there, and nothing is counted twice."""

    rules: dict[str, int]
    peers: dict[str, int]


class Fault(NamedTuple):
    kind: str
    reason: str


class Journal:
    """Collects refusals, and the net change of each key."""

    def __init__(self) -> None:
        self._changes: dict[bytes, tuple[Rule | None, Change]] = {}  # with the rule from before
        self._refusals: list[Rejected] = []

    def change(self, before: Rule | None, change: Change) -> None:
        if earlier := self._changes.pop(change.key, None):
            before = earlier[0]
        if before != change.rule:
            self._changes[change.key] = before, change

    def report(self, rejected: Rejected) -> None:
        self._refusals.append(rejected)

    def reject(self, rule: Rule, fault: Fault, peer: str) -> None:
        refusal = Refusal(rule.where, fault.reason, rule.id, rule_text(rule))
        self.report(Rejected(fault.kind, refusal, peer))

    def take_changes(self) -> list[Change]:
        taken, self._changes = self._changes, {}
        return [change for _, change in taken.values()]

    def take_refusals(self) -> list[Rejected]:
        taken, self._refusals = self._refusals, []
        return taken
