"""Dependency chains: the version 2 rules of one chain are enforced all together or not at all."""

from fs2kernel.errors import Refusal
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.lower.form import LoweredRule
from fs2kernel.rules.rule import Rule, RuleSet


def without_broken_chains(
    kept: list[LoweredRule], rule_set: RuleSet, refused: list[Refusal]
) -> list[LoweredRule]:
    """Adds to `refused` the rules that share a chain with one of `rule_set` that is not kept."""
    if len(kept) == len(rule_set.rules):
        return kept
    ranks = {item.rule.rank for item in kept}
    broken = {_chain(rule): rule for rule in rule_set.rules if rule.rank not in ranks}
    broken.pop(0, None)
    for item in kept:
        if cause := broken.get(_chain(item.rule)):
            reason = f"rule {cause.id} of its dependency chain {_chain(cause)} is refused"
            refused.append(Refusal(item.rule.where, reason, item.id, rule_text(item.rule)))
    return [item for item in kept if _chain(item.rule) not in broken]


def _chain(rule: Rule) -> int:
    return rule.version2.chain if rule.version2 else 0
