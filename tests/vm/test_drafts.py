"""All of the drafts in one rule set, for a verifier and an nf_tables older than the host's."""

import pytest

from tests.support.cases import draft_case
from tests.support.comparison import compare
from tests.support.coverage import Coverage
from tests.support.random_drafts import MATCHES, DraftRecipe
from tests.support.targets import NFT, XDP_CODE, XDP_TABLE

pytestmark = pytest.mark.vm


@pytest.mark.parametrize(
    ("target", "tunnel"), [(NFT, False), (XDP_CODE, True), (XDP_TABLE, False)], ids=str
)
def test_masks_groups_and_apn_at_once(lab, target, tunnel):
    case = draft_case(DraftRecipe(40, features=(*MATCHES, "apn actions"), tunnel=tunnel), 300)
    # nftables needs bits of the mark for so many kinds of action.
    settings = case.settings(target, policer="inline", mark_mask=0xFFFFFFFF)
    # Cutting a failure down would take minutes in an emulator.
    assert compare(lab, settings, case.rule_set.rules, case.frames) == []
    coverage = Coverage()
    coverage.add(case)
    wanted = ["several instances", "several sub-groups", "ipv6 apn-id", "APN PARTIAL_MARK"]
    assert coverage.missing(wanted) == []
