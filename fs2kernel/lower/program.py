"""A rule set to the program that back ends enforce."""

from fs2kernel import progress
from fs2kernel.errors import Refusal
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.lower.clauses import lower_lists
from fs2kernel.lower.form import ANY_ADDRESS, Clause, LoweredRule, Pattern, Program
from fs2kernel.rules import fields
from fs2kernel.rules.components import Prefix, TermList
from fs2kernel.rules.evaluator import reads_behind_header_chain
from fs2kernel.rules.rule import Rule, RuleSet
from fs2kernel.settings import Settings


class Lowerer:
    """Lowers rules one by one, and shares the clauses of those that differ only in addresses."""

    def __init__(self) -> None:
        self._clauses: dict[tuple[object, ...], tuple[Clause, ...]] = {}

    def lower(self, rule: Rule) -> LoweredRule:
        destination = source = ANY_ADDRESS
        lists: list[TermList] = []
        for component in rule.components:
            if not isinstance(component, Prefix):
                lists.append(component)
            elif component.kind is fields.DESTINATION:
                destination = Pattern(component.address, component.mask)
            else:
                source = Pattern(component.address, component.mask)
        key = (rule.family, *[component.octets for component in lists])
        clauses = self._clauses.get(key)
        if clauses is None:
            clauses = self._clauses[key] = lower_lists(rule.family, lists)
        return LoweredRule(rule, rule.id, destination, source, clauses)


def lower(rule_set: RuleSet, settings: Settings) -> Program:
    """Rules that cannot be enforced join `refused`; the caller decides whether that is fatal."""
    lowerer = Lowerer()
    lowered: list[LoweredRule] = []
    refused = list(rule_set.refused)
    for rule in progress.track(rule_set.rules, "Lowering rules"):
        if reason := _unenforceable(rule):
            refused.append(Refusal(rule.where, reason, rule.id, rule_text(rule)))
        else:
            lowered.append(lowerer.lower(rule))
    bounds_chains = reads_behind_header_chain(item.rule for item in lowered)
    return Program(tuple(lowered), settings, bounds_chains, tuple(refused), rule_set.warnings)


def _unenforceable(rule: Rule) -> str | None:
    if rule.actions.redirects:
        return "the redirect action is not enforced yet"
    if rule.actions.sample:
        return "the sample action is not enforced yet"
    if rule.scope.interface_sets:
        return "interface sets are not enforced yet"
    if rule.distinguisher:
        return "VPN rules are not enforced yet"
    return None
