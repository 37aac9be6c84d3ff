"""What a run of random cases really exercised, so that it cannot pass by missing everything."""

from collections import Counter

from fs2kernel.rules import fields
from fs2kernel.rules.components import Bits, Compare, Prefix
from fs2kernel.rules.fields import Family
from tests.support.comparison import outcomes
from tests.support.random_frames import IP_SHAPES, OTHER_SHAPES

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


def _rule_features(rule):
    for component in rule.components:
        yield f"{rule.family.label} {component.kind.name}"
        if not isinstance(component, Prefix):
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
        *(feature for rule in outcome.matched for feature in _rule_features(rule)),
    }


class Coverage:
    def __init__(self):
        self.seen = Counter()

    def add(self, case):
        frames = [probe.frame for probe in case.probes]
        reference = outcomes(case.rule_set.rules, frames, case.long_chains)
        for probe, outcome in zip(case.probes, reference, strict=True):
            self.seen.update(_features(case, probe, outcome))

    def missing(self, wanted, at_least=3):
        return [name for name in wanted if self.seen[name] < at_least]
