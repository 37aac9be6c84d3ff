"""What a run of random cases really exercised, so that it cannot pass by missing everything."""

from collections import Counter

from fs2kernel.rules import fields
from fs2kernel.rules.actions import ApnHeader, ApnKind
from fs2kernel.rules.apn import ID_SIZES
from fs2kernel.rules.components import AddressBits, ApnMatch, Bits, Compare, Prefix
from fs2kernel.rules.fields import Family
from tests.support.comparison import outcomes
from tests.support.random_frames import IP_SHAPES, OTHER_SHAPES
from tests.support.random_options import OPTION_SHAPES

VERDICTS = ("no match", "accept", "discard", "mark")
EVERYTHING = (
    *VERDICTS,
    *("byte rate", "packet rate", "several rules", "prefix offset"),
    *("long chain, drop", "long chain, match"),
    *IP_SHAPES,
    *OTHER_SHAPES,
    *(f"{family.label} {kind.name}" for kind in fields.FIELDS for family in kind.families),
    *(f"operator {operator.name}" for operator in (*Compare, *Bits)),
)
BITS = (
    *(f"{family.label} {kind.name}" for kind in fields.ADDRESS_OF for family in Family),
    *("several instances", "bits beside a prefix", "bits alone"),
)
STAGES = (
    *("both versions", "several sub-groups", "discard in a later sub-group"),
    *("marks in several sub-groups", "continued within a sub-group", "group 0", "another group"),
)
APN_IDS = (
    *(f"ID of {size} octets" for size in ID_SIZES),
    *(f"{shape}, and an ID that matches" for shape in OPTION_SHAPES),
    *(f"{shape}, and an ID that matches" for shape in ("1 tags", "2 tags", "first fragment")),
    *(f"{shape}, and an ID that matches" for shape in ("atomic fragment", "chain at the bound")),
)
APN_ACTIONS = (
    *(f"APN {kind.name}" for kind in ApnKind),
    *(f"new ID of {size} octets" for size in ID_SIZES),
    *(f"new ID in {header.name}" for header in ApnHeader),
    "parts from several sub-groups",
)


def _draft_features(probe, outcome):
    matched, apn = outcome.matched, outcome.apn
    groups = [rule.actions.group for rule in matched]
    marking = {rule.actions.group for rule in matched if rule.actions.dscp is not None}
    writing = [rule.actions for rule in matched if rule.actions.apn and apn]
    happened = {
        "both versions": len({bool(rule.version2) for rule in matched}) > 1,
        "several sub-groups": len(set(groups)) > 1,
        "continued within a sub-group": len(set(groups)) < len(groups),
        "discard in a later sub-group": any(
            rule.actions.discards and rule.actions.group != groups[0] for rule in matched
        ),
        "marks in several sub-groups": outcome.mark and len(marking) > 1,
        "group 0": groups and not groups[0].number,
        "another group": groups and groups[0].number,
        "parts from several sub-groups": len({actions.group for actions in writing}) > 1
        and writing[0].apn.kind is ApnKind.PARTIAL_MARK,
    }
    yield from (name for name, seen in happened.items() if seen)
    if apn:
        yield from (f"new ID of {apn.size} octets", f"new ID in {apn.header.name}")
        yield f"APN {writing[0].apn.kind.name}"
    if any(rule.components[-1].kind is fields.APN_ID for rule in matched):
        yield from (f"{shape}, and an ID that matches" for shape in probe.shapes)


def _rule_features(rule):
    for component in rule.components:
        yield f"{rule.family.label} {component.kind.name}"
        if isinstance(component, AddressBits):
            beside = fields.ADDRESS_OF[component.kind] in {part.kind for part in rule.components}
            yield "bits beside a prefix" if beside else "bits alone"
            yield "several instances" if len(component.instances) > 1 else "one instance"
        elif isinstance(component, ApnMatch):
            yield f"ID of {component.size} octets"
        elif not isinstance(component, Prefix):
            yield from (f"operator {term.operator.name}" for term in component.terms)
        elif component.family is Family.IPV6 and component.offset:
            yield "prefix offset"


def _features(case, probe, outcome):
    """A shape or a component counts only on a packet that some rule matches."""
    unreadable = probe.shapes.intersection(OTHER_SHAPES)
    happened = {
        "no match": not outcome.matched,
        "accept": outcome.matched and not outcome.discard and not outcome.mark,
        "discard": outcome.matched and outcome.discard,
        "mark": outcome.mark,
        "byte rate": outcome.byte_rate,
        "packet rate": outcome.packet_rate,
        "several rules": len(outcome.matched) > 1,
        f"long chain, {case.long_chains}": outcome.long_chain,
    }
    return {
        *(name for name, seen in happened.items() if seen),
        *(probe.shapes if outcome.matched else unreadable),
        *_draft_features(probe, outcome),
        *(feature for rule in outcome.matched for feature in _rule_features(rule)),
    }


class Coverage:
    def __init__(self):
        self.seen = Counter()

    def add(self, case):
        reference = outcomes(case.rule_set.rules, case.frames, case.long_chains, case.code_points)
        for probe, outcome in zip(case.probes, reference, strict=True):
            self.seen.update(_features(case, probe, outcome))

    def missing(self, wanted, at_least=3):
        return [name for name in wanted if self.seen[name] < at_least]
