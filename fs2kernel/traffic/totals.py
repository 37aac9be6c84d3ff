"""What a rule set does to a stream of packets, added up."""

from collections import defaultdict
from dataclasses import dataclass, replace

from fs2kernel.rules.actions import ACCEPT, DISCARD, NO_GROUP, Actions, ApnAction, ApnKind
from fs2kernel.rules.evaluator import Outcome
from fs2kernel.rules.rule import Rule, by_precedence


@dataclass
class Tally:
    packets: int = 0
    bytes: int = 0

    def add(self, size: int) -> None:
        self.packets += 1
        self.bytes += size


def verdict(outcome: Outcome) -> str:
    """The action that decides a packet's fate. A limited packet passes while the rate allows."""
    if outcome.discard:
        return "discard"
    if outcome.byte_rate or outcome.packet_rate:
        return "rate-limit"
    return "redirect" if outcome.redirect else "accept"


def effect(outcome: Outcome) -> Actions:
    """The actions of all matched rules, as those of one."""

    def of(rule: Rule | None) -> Actions:
        return rule.actions if rule else ACCEPT

    if outcome.discard:
        return replace(DISCARD, sample=bool(outcome.sample))
    apn = outcome.apn
    return replace(
        of(outcome.redirect),
        byte_rate=of(outcome.byte_rate).byte_rate,
        packet_rate=of(outcome.packet_rate).packet_rate,
        dscp=of(outcome.mark).dscp,
        sample=bool(outcome.sample),
        continues=False,
        apn=ApnAction(ApnKind.MARK, apn.size, apn.value, header=apn.header) if apn else None,
        group=NO_GROUP,
    )


class Totals:
    def __init__(self) -> None:
        self.all = Tally()
        self.unmatched = Tally()
        self.by_verdict: defaultdict[str, Tally] = defaultdict(Tally)
        self._by_rank: dict[bytes, tuple[Rule, Tally]] = {}

    def add(self, outcome: Outcome, size: int) -> None:
        self.all.add(size)
        self.by_verdict[verdict(outcome)].add(size)
        if not outcome.matched:
            self.unmatched.add(size)
        for rule in outcome.matched:
            self._by_rank.setdefault(rule.rank, (rule, Tally()))[1].add(size)

    def of(self, rule: Rule) -> Tally:
        return self._by_rank[rule.rank][1] if rule.rank in self._by_rank else Tally()

    def matched_rules(self) -> list[Rule]:
        """In precedence order."""
        return by_precedence(rule for rule, _ in self._by_rank.values())
