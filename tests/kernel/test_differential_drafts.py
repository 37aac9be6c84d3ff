"""The differential test for bitwise filters, version 2, groups and APN."""

from collections import Counter
from dataclasses import replace

import pytest

from fs2kernel.rules import fields
from fs2kernel.rules.fields import Family
from tests.support.cases import EFFORT, draft_case
from tests.support.comparison import (
    OVERSIZE,
    UNWRITABLE,
    WRITTEN,
    assert_agrees,
    outcomes,
    with_new_id,
)
from tests.support.coverage import APN_ACTIONS, APN_IDS, BITS, STAGES, VERDICTS, Coverage
from tests.support.random_drafts import MATCHES, OTHER_CODE_POINTS, DraftRecipe
from tests.support.targets import BCC_TARGETS, NFT, XDP_TABLE

IPV6 = (Family.IPV6,)
WRITING = ("apn actions", "groups", "apn-id")
FEW_FIELDS = (fields.SOURCE, fields.PROTOCOL, fields.DSCP)


def check(lab, target, recipes, frames=600, **settings):
    coverage = Coverage()
    for salt, recipe in enumerate(recipes * EFFORT):
        case = draft_case(recipe, frames, salt)
        assert_agrees(lab, case.settings(target, **settings), case.rule_set.rules, case.frames)
        coverage.add(case)
    return coverage


def tiny_and_overlapping(features, **common):
    """Generated code leaves out all that its rules do not need, so tiny sets differ most."""
    return [
        DraftRecipe(2, (), layout="no destination", continuing=0.0, features=features, **common),
        DraftRecipe(5, FEW_FIELDS, features=features, **common),
        DraftRecipe(25, FEW_FIELDS, layout="nested", continuing=0.0, features=features, **common),
        DraftRecipe(40, continuing=0.6, features=features, **common),
    ]


def test_bitwise_filters_and_user_orders(lab, target):
    coverage = check(lab, target, tiny_and_overlapping(("bits", "orders")))
    assert coverage.missing([*VERDICTS, *BITS, "both versions"]) == []


def test_groups(lab, target):
    coverage = check(lab, target, tiny_and_overlapping(("groups", "orders")))
    assert coverage.missing([*VERDICTS, *STAGES]) == []


def test_apn_ids(lab, target):
    coverage = check(lab, target, tiny_and_overlapping(("apn-id",), families=IPV6), 1000)
    assert coverage.missing([*VERDICTS, *APN_IDS], at_least=1) == []


@pytest.mark.parametrize("tunnel", [False, True], ids=["own headers", "tunnel"])
def test_apn_actions(lab, target, tunnel):
    families = tuple(Family) if tunnel else IPV6
    recipe = DraftRecipe(30, FEW_FIELDS, families, "nested", features=WRITING, tunnel=tunnel)
    recipes = [recipe, replace(recipe, code_points=OTHER_CODE_POINTS), replace(recipe, size=60)]
    assert check(lab, target, recipes).missing([*VERDICTS, *APN_ACTIONS]) == []


@pytest.mark.parametrize(("tunnel", "oversize"), [(False, "pass"), (True, "drop")])
def test_apn_actions_near_the_mtu(lab, target, tunnel, oversize):
    recipe = DraftRecipe(20, FEW_FIELDS, IPV6, features=("apn actions",), tunnel=tunnel)
    case = draft_case(recipe, 600)
    settings = case.settings(target, apn_mtu=152, apn_oversize=oversize)
    assert_agrees(lab, settings, case.rule_set.rules, case.frames)
    reference = outcomes(case.rule_set.rules, case.frames, case.long_chains)
    fates = Counter(
        with_new_id(frame, outcome.apn, settings)[1]
        for frame, outcome in zip(case.frames, reference, strict=True)
        if outcome.apn
    )
    assert min(fates[name] for name in (WRITTEN, OVERSIZE, UNWRITABLE)) >= 3


def test_all_at_once_under_other_code_points(lab, target):
    recipes = tiny_and_overlapping(MATCHES, code_points=OTHER_CODE_POINTS)[2:]
    wanted = [*VERDICTS, "several instances", "several sub-groups", "ipv6 apn-id"]
    assert check(lab, target, recipes, 1000).missing(wanted) == []


@pytest.mark.parametrize("target", [NFT, XDP_TABLE], ids=str)
def test_sets_that_crowd_the_index(lab, target):
    recipes = [
        DraftRecipe(400, layout="many victims"),
        DraftRecipe(300, layout="one victim", continuing=0.0),
        DraftRecipe(300, FEW_FIELDS, layout="no destination", features=("bits", "apn-id")),
    ]
    wanted = ["discard", "mark", *BITS, "several sub-groups", "ipv6 apn-id"]
    assert check(lab, target, recipes).missing(wanted) == []


@pytest.mark.parametrize("target", BCC_TARGETS, ids=str)
def test_programs_built_by_bcc(lab, target):
    wanted = ["several instances", "several sub-groups", "ipv6 apn-id", "APN PARTIAL_MARK"]
    assert (
        check(lab, target, [DraftRecipe(40, features=(*MATCHES, "apn actions"))]).missing(wanted)
        == []
    )
