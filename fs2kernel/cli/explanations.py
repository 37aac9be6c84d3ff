"""How `explain` words a packet's outcome and the totals."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from functools import lru_cache
from typing import Any

from fs2kernel.cli import output
from fs2kernel.cli.tables import RuleRow, rule_table, table
from fs2kernel.formats.names import APN_HEADER_NAMES
from fs2kernel.formats.text_writer import actions_text, apn_id_text, rule_text
from fs2kernel.lower.form import Route
from fs2kernel.rules.apn import ApnId
from fs2kernel.rules.evaluator import Outcome
from fs2kernel.rules.rule import Rule, RuleSet
from fs2kernel.traffic.replay import Explained
from fs2kernel.traffic.summary import placed_apn_id_text, summarise
from fs2kernel.traffic.totals import Totals, effect, verdict
from fs2kernel.traffic.viewpoint import Destination


def in_brief(item: Explained) -> Iterator[str]:
    ids = " ".join(rule.id for rule in item.outcome.matched) or "no match"
    summary = summarise(item.packet)
    leads = f" [{_destination_text(item.destination)}]" if item.destination else ""
    yield f"{item.number} {summary}: {_outcome_text(item.outcome)}{leads} ({ids})"


def in_full(item: Explained) -> Iterator[str]:
    yield summarise(item.packet)
    for rule in item.outcome.matched:
        yield f"  matches {rule.id} at {rule.where}"
        yield f"    {rule_text(rule)}"
    if not item.outcome.matched:
        yield "  matches no rule"
    yield f"  outcome: {_outcome_text(item.outcome)}"
    if item.outcome.apn:
        yield f"  new APN ID: {placed_apn_id_text(item.outcome.apn)}"
    if item.destination:
        yield f"  redirect: {_destination_text(item.destination)}"


def packet_json(item: Explained) -> dict[str, Any]:
    actions = effect(item.outcome)
    return {
        "number": item.number,
        "summary": summarise(item.packet),
        "matched": [_rule_json(rule) for rule in item.outcome.matched],
        "verdict": verdict(item.outcome),
        "actions": actions_text(actions),
        "byte_rate": _limit(actions.byte_rate),
        "packet_rate": _limit(actions.packet_rate),
        "dscp": actions.dscp,
        "sample": actions.sample,
        "redirect": item.destination and _destination_json(item.destination),
        "long_chain": item.outcome.long_chain,
        "apn_id": _apn_json(item.packet.apn if item.packet else None),
        "new_apn_id": _apn_json(item.outcome.apn),
    }


def totals_json(rule_set: RuleSet, totals: Totals) -> dict[str, Any]:
    return {
        "rules": [_rule_json(rule) | vars(totals.of(rule)) for rule in rule_set.rules],
        "totals": {
            **asdict(totals.all),
            "unmatched": asdict(totals.unmatched),
            "verdicts": {name: asdict(tally) for name, tally in totals.by_verdict.items()},
        },
    }


def show_totals(rule_set: RuleSet, totals: Totals, all_rows: bool) -> None:
    rules = rule_set.rules if all_rows else totals.matched_rules()
    rows = [RuleRow(rule.id, text=rule_text(rule), **vars(totals.of(rule))) for rule in rules]
    rule_table(rows, all_rows)
    if idle := len(rule_set.rules) - len(rules):
        output.say(f"{output.count(idle, 'rule')} matched nothing.")
    output.say("")
    tallies = [*sorted(totals.by_verdict.items()), ("total", totals.all)]
    table(
        ("outcome", "packets", "bytes"),
        [(name, tally.packets, tally.bytes) for name, tally in tallies],
    )


@lru_cache(maxsize=4096)
def _rule_json(rule: Rule) -> dict[str, Any]:
    group, sub_group = rule.actions.group
    return {"id": rule.id, "text": rule_text(rule), "group": group, "sub_group": sub_group}


def _apn_json(apn: ApnId | None) -> dict[str, Any] | None:
    if apn is None:
        return None
    return {
        "id": apn_id_text(apn.value, apn.size),
        "bits": 8 * apn.size,
        "header": APN_HEADER_NAMES[apn.header],
    }


def _limit(rate: float | None) -> float | None:
    return rate if rate and math.isfinite(rate) else None


def _destination_text(destination: Destination) -> str:
    route = destination.route
    if route is None:
        return f"unresolved: {destination.unresolved}"
    if route.address is None:
        vrf = f"VRF {destination.vrf}, " if destination.vrf else ""
        return f"to {vrf}table {route.table}"
    if route.copy:
        return f"a copy to next hop {route.address}, and the original goes on"
    return f"to next hop {route.address}"


def _destination_json(destination: Destination) -> dict[str, Any]:
    route = destination.route or Route()
    return {
        "vrf": destination.vrf,
        "table": route.table,
        "next_hop": route.address and str(route.address),
        "copy": route.copy,
        "unresolved": destination.unresolved,
    }


def _outcome_text(outcome: Outcome) -> str:
    note = ", as its header chain is too long" if outcome.long_chain and not outcome.matched else ""
    return actions_text(effect(outcome)) + (note if outcome.discard else "")
