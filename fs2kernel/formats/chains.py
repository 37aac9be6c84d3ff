"""A refused rule takes down the version 2 rules of its dependency chain."""

from collections.abc import Iterable, Mapping

from fs2kernel.errors import Refusal
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.rules.rule import Rule


def chain_of(rule: Rule) -> int:
    return rule.version2.chain if rule.version2 else 0


def chain_refusals(rules: Iterable[Rule], broken: Mapping[int, str]) -> list[Refusal]:
    """`broken` names a refused rule of each chain that falls."""
    return [
        Refusal(
            rule.where,
            f"{broken[chain]} of its dependency chain {chain} is refused",
            rule.id,
            rule_text(rule),
        )
        for rule in rules
        if (chain := chain_of(rule)) in broken
    ]
