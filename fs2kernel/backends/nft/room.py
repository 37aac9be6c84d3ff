"""Which rules to refuse when the state of a packet does not fit the bits that we can borrow."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

from fs2kernel.errors import Refusal
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.lower.apn import assign_apn
from fs2kernel.lower.form import LoweredRule, Program
from fs2kernel.lower.host import Host
from fs2kernel.rules import fields
from fs2kernel.rules.actions import NO_GROUP

_REASON = (
    "nftables has no room for what must be noted about a packet for it; "
    "widen --mark-mask, or use --backend xdp"
)


def without_room(program: Program, fits: Callable[[Program], bool]) -> list[Refusal]:
    """The shortest tail that must go, of the rules with the most costly feature that helps."""
    costly: list[LoweredRule] = []
    for feature in (_writes_id, _reads_id, _groups_or_chooses):
        listed = {item.id for item in costly}
        costly += [x for x in reversed(program.rules) if feature(x) and x.id not in listed]
    count = bisect_left(range(len(costly)), True, key=lambda n: fits(_less(program, costly[:n])))
    return [Refusal(x.rule.where, _REASON, x.id, rule_text(x.rule)) for x in costly[:count][::-1]]


def _writes_id(item: LoweredRule) -> bool:
    return item.effect.apn is not None


def _reads_id(item: LoweredRule) -> bool:
    return item.rule.components[-1].kind is fields.APN_ID


def _groups_or_chooses(item: LoweredRule) -> bool:
    return bool(item.choices) or item.rule.actions.group != NO_GROUP


def _less(program: Program, refused: list[LoweredRule]) -> Program:
    gone = {item.id for item in refused}
    rules, plan, _ = assign_apn([item for item in program.rules if item.id not in gone], Host())
    kept = {item.id: item for item in rules}
    views = [
        view._replace(rules=tuple(kept[item.id] for item in view.rules if item.id in kept))
        for view in program.views
    ]
    return replace(program, rules=tuple(rules), views=tuple(views), apn=plan)
