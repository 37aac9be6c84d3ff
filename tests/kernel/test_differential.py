"""Random rules and frames: every target must do, in the kernel, what the evaluator says.

All targets meet the same cases. For a longer run on other cases, set FS2KERNEL_TEST_EFFORT=10.
"""

from random import Random

import pytest
from hypothesis import given

from fs2kernel.lower import clauses, operators
from fs2kernel.rules.components import Compare, TermList
from tests.support.cases import cases, examples
from tests.support.comparison import assert_agrees, compare
from tests.support.coverage import EVERYTHING, VERDICTS, Coverage
from tests.support.random_frames import draw_probe
from tests.support.random_rules import LAYOUTS, Recipe, draw_rules
from tests.support.targets import BCC_TARGETS, NFT, XDP_TABLE


def check(lab, target, strategy, count, salt=""):
    coverage = Coverage()

    @examples(count, salt)
    @given(strategy)
    def agrees(case):
        assert_agrees(lab, case.settings(target), case.rule_set.rules, case.frames)
        coverage.add(case)

    agrees()
    return coverage


def test_tiny_sets_that_use_few_fields(lab, target):
    """Generated code leaves out all that its rules do not need."""
    coverage = check(lab, target, cases(1, 6, frames=300, few_fields=True), 20)
    assert coverage.missing(VERDICTS) == []


def test_overlapping_sets_that_use_every_field(lab, target):
    coverage = check(lab, target, cases(20, 50, frames=800), 12)
    assert coverage.missing(EVERYTHING) == []


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("target", [NFT, XDP_TABLE], ids=str)
def test_sets_that_crowd_the_index(lab, target, layout):
    coverage = check(lab, target, cases(300, 1000, frames=800, layouts=[layout]), 3, layout)
    assert coverage.missing(["discard", "mark", "several rules"]) == []


@pytest.mark.parametrize("target", BCC_TARGETS, ids=str)
def test_programs_built_by_bcc(lab, target):
    """Fewer cases, as bcc reads the kernel's headers for each."""
    assert (
        check(lab, target, cases(1, 6, frames=300, few_fields=True), 4).missing(["discard"]) == []
    )
    assert check(lab, target, cases(20, 50, frames=800), 4).missing(VERDICTS) == []


def drawn_by_seed():
    rng = Random(1)
    rules = draw_rules(rng, Recipe(30, layout="many victims", plain=1.0)).rules
    return rules, [draw_probe(rng, rules).frame for _ in range(2000)]


def test_the_lab_itself_loses_and_changes_none_of_these_frames(lab):
    _, frames = drawn_by_seed()
    assert lab.send(frames) == frames


def break_at_least(monkeypatch):
    """Makes lowering read `>=` as `>`."""
    sound = operators.numeric_values

    def broken(component):
        terms = [
            t._replace(operator=Compare.GT) if t.operator is Compare.GE else t
            for t in component.terms
        ]
        return sound(TermList(component.kind, tuple(terms)))

    monkeypatch.setattr(operators, "numeric_values", broken)
    # Round the cache, which would hide the fault now and keep it for later tests.
    monkeypatch.setattr(clauses, "_check", clauses._check.__wrapped__)


def test_an_operator_broken_on_purpose_is_caught(lab, target, monkeypatch):
    rules, frames = drawn_by_seed()
    assert compare(lab, target.settings(), rules, frames) == []
    break_at_least(monkeypatch)
    found = compare(lab, target.settings(), rules, frames)
    assert any(" was " in line for line in found), "no verdict differs"
    assert any(" counted " in line for line in found), "no counter differs"


def test_a_failure_is_cut_down_to_the_rule_at_fault(lab, monkeypatch):
    break_at_least(monkeypatch)
    with pytest.raises(AssertionError) as failure:
        assert_agrees(lab, NFT.settings(), *drawn_by_seed())
    (rule,) = [line for line in str(failure.value).splitlines() if " then " in line]
    assert "counted 0 packets, not 1" in str(failure.value), rule
