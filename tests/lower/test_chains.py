"""The rules of a dependency chain stand or fall together."""

from fs2kernel import Settings
from fs2kernel.lower.program import lower
from tests.support.rules import rules_of

UNENFORCEABLE = "redirect-id 7"  # the site names no next hop for it


def lowered(*actions):
    lines = [f"match destination 192.0.2.{n}/32 then {then}" for n, then in enumerate(actions)]
    rule_set = rules_of(*lines)
    program = lower(rule_set, Settings())
    reasons = {refusal.rule_id: refusal.reason for refusal in program.refused}
    assert {item.id for item in program.rules} == {r.id for r in rule_set.rules} - reasons.keys()
    ids = [rules_of(line).rules[0].id for line in lines]
    return ids, [reasons.get(rule_id) for rule_id in ids]


def test_a_refused_rule_takes_down_its_chain_and_no_other():
    ids, reasons = lowered(
        "discard chain 5", f"{UNENFORCEABLE} chain 5", "mark 1 chain 5", "discard chain 6", "accept"
    )
    assert [bool(reason) for reason in reasons] == [True, True, True, False, False]
    assert reasons[0] == reasons[2] == f"rule {ids[1]} of its dependency chain 5 is refused"


def test_chain_0_binds_nothing():
    _, reasons = lowered(f"{UNENFORCEABLE} order 1", "discard order 1", "discard")
    assert [bool(reason) for reason in reasons] == [True, False, False]
