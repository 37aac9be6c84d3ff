"""Dependency chains: the version 2 rules of one chain are enforced all together or not at all."""

from fs2kernel.errors import Refusal
from fs2kernel.formats.chains import chain_of, chain_refusals
from fs2kernel.lower.form import LoweredRule
from fs2kernel.rules.rule import RuleSet


def without_broken_chains(
    kept: list[LoweredRule], rule_set: RuleSet, refused: list[Refusal]
) -> list[LoweredRule]:
    """Adds to `refused` the rules that share a chain with one of `rule_set` that is not kept."""
    if len(kept) == len(rule_set.rules):
        return kept
    ranks = {item.rule.rank for item in kept}
    lost = (rule for rule in rule_set.rules if rule.rank not in ranks)
    broken = {chain: f"rule {rule.id}" for rule in lost if (chain := chain_of(rule))}
    refused += chain_refusals((item.rule for item in kept), broken)
    return [item for item in kept if chain_of(item.rule) not in broken]
