"""The normal form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from fs2kernel.errors import Refusal
from fs2kernel.lower.ranges import Ranges
from fs2kernel.rules.actions import Address, ApnHeader
from fs2kernel.rules.fields import Family, Field
from fs2kernel.rules.rule import Rule
from fs2kernel.settings import Settings

# The fragment field of an IPv6 packet whose header chain was cut short. No check accepts it.
FRAGMENT_UNKNOWN = 0xF
APN_GENERATION = 0xF0000000
MOST_APN_PARTS = 8
SAMPLE_SIZE = 256  # octets of a sampled frame that are kept
SAMPLING_RULES = 10  # all rules together sample at most as fast as this many


class Pattern(NamedTuple):
    """Holds when `address & mask == value`."""

    value: int
    mask: int


ANY_ADDRESS = Pattern(0, 0)


class Choice(NamedTuple):
    """Holds when the address meets any of the patterns. There are several, and they may overlap."""

    field: Field  # DESTINATION or SOURCE
    patterns: tuple[Pattern, ...]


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


class Effect(NamedTuple):
    """What the classifier does for a rule.

    Of the rules that match, the first that has a kind of action (not None) supplies it. An
    infinite rate, or policer 0, does nothing but keep later rules from supplying that kind.
    """

    discard: bool = False  # then only `continues` and `sample` are set besides
    continues: bool = False
    sample: bool = False  # the packet as it arrived, whatever becomes of it
    dscp: int | None = None
    byte_rate: float | None = None  # for the in-path limiter
    packet_rate: float | None = None
    policer: int | None = None  # a key of `Program.policers`, to be put in the packet mark
    route: int | None = None  # a key of `Program.routes`, to be put in the packet mark
    # Numbers for some fields of the APN word, and the mask of those fields. Each field is a kind
    # of action by itself, and no number is 0.
    apn: Pattern | None = None


class LoweredRule(NamedTuple):
    rule: Rule
    id: str
    destination: Pattern
    source: Pattern
    clauses: tuple[Clause, ...]  # ORed and disjoint; empty when no packet can match
    effect: Effect
    choices: tuple[Choice, ...] = ()  # these must hold too; the patterns above are their hull
    apn_id: Pattern = ANY_ADDRESS  # its size is a check on APN_SIZE, which is 0 without an ID


class ApnPart(NamedTuple):
    """Some bits of a new ID: `old & inherited | supplied`."""

    inherited: int
    supplied: int


class ApnPlan(NamedTuple):
    """A classifier says which ID to write in one word, which these tables decode.

    The word's low four bits are not used. A field's number N selects entry N - 1 of its table,
    and 0 nothing. The new ID is the OR of the parts that are selected.
    """

    generation: int  # in APN_GENERATION; it tells the words of one load from another's
    form_field: Pattern  # here a pattern is the field's lowest bit, and its mask
    forms: tuple[tuple[int, ApnHeader], ...]  # the ID's size in octets, and its header
    part_fields: tuple[Pattern, ...]
    parts: tuple[tuple[ApnPart, ...], ...]


class Policer(NamedTuple):
    """The tc police actions of one rule. Rates are whole numbers a second."""

    rule_id: str
    byte_rate: int | None
    packet_rate: int | None


class Route(NamedTuple):
    """Where a redirect leads: into a table of the operator's, or to a next hop."""

    table: int | None = None
    address: Address | None = None
    copy: bool = False


class Port(NamedTuple):
    device: str
    outbound: bool = False


class View(NamedTuple):
    """The rules that some ports have in common. Views share each rule's counters and budget."""

    ports: tuple[Port, ...]  # all in one direction
    outbound: bool
    rules: tuple[LoweredRule, ...]  # in precedence order; only those that can match
    bounds_chains: bool  # a rule here reads behind IPv6 headers, so the bound on them applies

    def of(self, family: Family) -> list[LoweredRule]:
        return [item for item in self.rules if item.rule.family is family]

    def stages(self, family: Family) -> list["Stage"]:
        stages: list[Stage] = []
        last = None
        for group, rules in groupby(self.of(family), lambda item: item.rule.actions.group):
            stages.append(Stage(list(rules), last not in (None, group.number)))
            last = group.number
        return stages


class Stage(NamedTuple):
    """One sub-group. A rule that matches, and does not continue, ends only its own stage."""

    rules: list[LoweredRule]
    new_group: bool  # evaluation ends before this stage if any rule has matched


@dataclass(frozen=True, slots=True)
class Program:
    """All that a back end needs to enforce a rule set."""

    rules: tuple[LoweredRule, ...]  # in precedence order, IPv4 first
    settings: Settings
    bounds_chains: bool  # some view does
    # Each device is in one inbound view, and in an outbound one only if it has such rules. The
    # first view is inbound; it has no ports when no device was named.
    views: tuple[View, ...]
    policers: Mapping[int, Policer] = field(default_factory=dict)
    routes: Mapping[int, Route] = field(default_factory=dict)
    apn: ApnPlan | None = None
    live: bool = False  # it will be changed rule by rule, so leave room for any field and action
    refused: tuple[Refusal, ...] = ()
    warnings: tuple[str, ...] = ()

    def matchable(self, family: Family) -> list[LoweredRule]:
        return [item for item in self.rules if item.clauses and item.rule.family is family]
