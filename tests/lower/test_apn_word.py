"""The word that classifiers build for the APN writer, and the rules that it has no room for."""

from random import Random

import pytest

from fs2kernel import Settings
from fs2kernel.errors import KernelError
from fs2kernel.lower.form import APN_GENERATION, MOST_APN_PARTS
from fs2kernel.lower.host import Host
from fs2kernel.lower.program import lower
from fs2kernel.rules.actions import ApnHeader
from fs2kernel.rules.apn import ID_SIZES, ApnId, combined_id
from tests.support.cases import TUNNEL
from tests.support.random_drafts import DraftRecipe, draw_draft_rules
from tests.support.rules import rules_of


def word_of(plan, matched):
    """Each field from the first rule that has it."""
    word = 0
    for value, mask in (item.effect.apn for item in matched):
        for _, field in (plan.form_field, *plan.part_fields):
            if mask & field and not word & field:
                word |= value & field
    return word


def decoded(plan, word, present):
    size, header = plan.forms[(word & plan.form_field.mask) // plan.form_field.value - 1]
    old, value = present.value if present and present.size == size else 0, 0
    for (lowest, mask), parts in zip(plan.part_fields, plan.parts, strict=True):
        if number := (word & mask) // lowest:
            value |= old & parts[number - 1].inherited | parts[number - 1].supplied
    return ApnId(value % (1 << 8 * size), size, header, 0)


def test_the_word_decodes_to_the_id_of_the_evaluator():
    rng, recipe = Random(1), DraftRecipe(25, (), features=("apn actions",), tunnel=True)
    for _ in range(150):
        program = lower(draw_draft_rules(rng, recipe), Settings(apn_tunnel=TUNNEL))
        writing = [item for item in program.rules if item.effect.apn]
        assert not any(item.effect.apn.mask & (APN_GENERATION | 0xF) for item in writing)
        for _ in range(40):
            matched, size = rng.choices(writing, k=rng.randint(1, 5)), rng.choice(ID_SIZES)
            present = rng.choice((ApnId(rng.getrandbits(8 * size), size, ApnHeader.SRH, 0), None))
            expected = combined_id([item.rule.actions.apn for item in matched], present)
            assert decoded(program.apn, word_of(program.apn, matched), present) == expected


def lowered(*actions, host=None, **settings):
    lines = [f"match destination 2001:db8::{n:x}/128 then {then}" for n, then in enumerate(actions)]
    rule_set = rules_of(*lines)
    return rule_set.rules, lower(rule_set, Settings(**settings), host)


def assert_keeps_the_first(count, rules, program):
    assert [item.rule for item in program.rules] == list(rules[:count])
    assert [refusal.rule_id for refusal in program.refused] == [rule.id for rule in rules[count:]]
    assert all("no room for its APN action" in refusal.reason for refusal in program.refused)


def test_masks_that_cut_too_many_parts_are_refused_by_name():
    """The bits that no mask names are a part too."""
    marks = [f"apn-mark 0xffffffff/{1 << bit:#010x}" for bit in range(MOST_APN_PARTS + 1)]
    assert_keeps_the_first(MOST_APN_PARTS - 1, *lowered(*marks))


def test_values_that_the_word_cannot_number_are_refused_by_name():
    """Four parts of 31 values take 20 bits and the form one: three parts have room for a 32nd."""
    marks = [
        f"apn-mark {value << shift:#010x}/{0xFF << shift:#010x}"
        for value in range(33)
        for shift in (0, 8, 16, 24)
    ]
    assert_keeps_the_first(4 * 31 + 3, *lowered(*marks))


def test_thousands_of_whole_ids_fit():
    assert_keeps_the_first(3000, *lowered(*(f"apn-mark {n:#010x}" for n in range(3000))))


def test_a_rule_that_discards_needs_no_word():
    _, program = lowered("discard apn-mark 0x00000001")
    assert (program.apn, program.refused) == (None, ())


def test_each_load_in_force_has_a_generation_of_its_own():
    taken = set()
    for _ in range(15):
        _, program = lowered("apn-mark 0x00000001", host=Host(apn_generations=taken))
        taken.add(program.apn.generation)
    assert taken == {number << 28 for number in range(1, 16)}
    with pytest.raises(KernelError, match="15 rule sets"):
        lowered("apn-mark 0x00000001", host=Host(apn_generations=taken))


def test_ipv4_needs_a_tunnel():
    rule_set = rules_of("ipv4 match dscp 1 then apn-mark 0x00000001")
    (refusal,) = lower(rule_set, Settings()).refused
    assert "tunnel" in refusal.reason
    assert lower(rule_set, Settings(apn_tunnel=TUNNEL)).refused == ()


def test_outbound_rules_are_refused():
    site = {"host": Host(devices=("a",)), "interface_groups": {1: ("a",)}}
    _, program = lowered("apn-mark 0x00000001 interface-set 1:out", **site)
    (refusal,) = program.refused
    assert "inbound" in refusal.reason
