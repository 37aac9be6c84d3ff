"""The normal form."""

from dataclasses import dataclass
from typing import NamedTuple

from fs2kernel.errors import Refusal
from fs2kernel.lower.ranges import Ranges
from fs2kernel.rules.fields import Family, Field
from fs2kernel.rules.rule import Rule
from fs2kernel.settings import Settings

# The fragment field of an IPv6 packet whose header chain was cut short. No check accepts it.
FRAGMENT_UNKNOWN = 0xF


class Pattern(NamedTuple):
    """Holds when `address & mask == value`."""

    value: int
    mask: int


ANY_ADDRESS = Pattern(0, 0)


class Check(NamedTuple):
    """Holds when `value of the field & mask` lies in `ranges`, which is never empty.

    `mask` covers the whole field, except for TCP flags. A check on an IPv6 protocol accepts no
    extension header's number, so a back end may use that number for "unknown".
    """

    field: Field
    mask: int
    ranges: Ranges


class Clause(NamedTuple):
    """Everything but the addresses, ANDed. Rules that differ only in addresses share clauses.

    A transport field's check comes with the protocol check that it needs.
    """

    checks: tuple[Check, ...]  # at most one for each field, in ascending order of type
    transport: int  # octets of the transport header that must be there; a later fragment has 0


class LoweredRule(NamedTuple):
    rule: Rule
    id: str
    destination: Pattern
    source: Pattern
    clauses: tuple[Clause, ...]  # ORed and disjoint; empty when no packet can match


@dataclass(frozen=True, slots=True)
class Program:
    """All that a back end needs to enforce a rule set."""

    rules: tuple[LoweredRule, ...]  # in precedence order, IPv4 first
    settings: Settings
    bounds_chains: bool  # IPv6 header chains are walked, and long ones are counted
    refused: tuple[Refusal, ...] = ()
    warnings: tuple[str, ...] = ()

    def matchable(self, family: Family) -> list[LoweredRule]:
        return [item for item in self.rules if item.clauses and item.rule.family is family]
