"""Warnings about rules that are valid but hardly what their author meant."""

from collections.abc import Iterable, Iterator
from math import prod

from fs2kernel import progress
from fs2kernel.lower.form import Check, LoweredRule
from fs2kernel.lower.program import Lowerer
from fs2kernel.lower.ranges import Ranges, intersect
from fs2kernel.rules import fields
from fs2kernel.rules.fields import Family
from fs2kernel.rules.rule import RuleSet

_NEARLY_ALL = 0.9
# Nearly all traffic has these values, however few of the field's values they are.
_USUAL: dict[fields.Field, Ranges] = {
    fields.PROTOCOL: ((fields.TCP, fields.TCP), (fields.UDP, fields.UDP)),
    fields.PACKET_LENGTH: ((40, 1500),),
}


def lint(rule_set: RuleSet) -> list[str]:
    lowerer = Lowerer()
    rules = progress.track(rule_set.rules, "Checking rules")
    return list(warnings_for(lowerer.lower(rule) for rule in rules))


def warnings_for(rules: Iterable[LoweredRule]) -> Iterator[str]:
    for item in rules:
        if not item.clauses:
            finding = "can never match: no packet meets all of its components"
        elif item.rule.actions.discards and covers_nearly_everything(item):
            finding = f"discards nearly all {item.rule.family.label} traffic"
        else:
            continue
        yield ": ".join(filter(None, (item.rule.where, f"rule {item.id} {finding}")))


def covers_nearly_everything(item: LoweredRule) -> bool:
    """Judged by the share of ordinary traffic that the rule matches, not by its spelling."""
    family = item.rule.family
    # All global IPv6 unicast lies in 2000::/3, so those three bits narrow nothing.
    free_bits = 0b111 << 125 if family is Family.IPV6 else 0
    for address in (item.destination, item.source):
        if address.mask & ~free_bits or address.value != 1 << 125 & address.mask:
            return False
    # An upper bound, as the patterns may overlap.
    chosen = prod(
        min(1.0, sum(0.5 ** (mask & ~free_bits).bit_count() for _, mask in choice.patterns))
        for choice in item.choices
    )
    shares = (prod(_share(family, check) for check in clause.checks) for clause in item.clauses)
    return chosen * sum(shares) >= _NEARLY_ALL


def _share(family: Family, check: Check) -> float:
    usual = _USUAL.get(check.field, ((0, check.mask),))
    if check.field is fields.FRAGMENT:
        usual = ((0, int(fields.Fragment.DONT) if family is Family.IPV4 else 0),)
    taken = sum(high - low + 1 for low, high in intersect(check.ranges, usual))
    return taken / sum(high - low + 1 for low, high in usual)
