"""Rules fitted to a site: scopes, redirects, policers and the packet mark."""

import math
from ipaddress import ip_address

import pytest

from fs2kernel import Settings, UsageError
from fs2kernel.lower.form import Policer, Port, Route
from fs2kernel.lower.host import Host
from fs2kernel.lower.marks import Numbering, mark_slice
from fs2kernel.lower.program import lower
from fs2kernel.rules.actions import RouteTarget
from tests.support.rules import rules_of

V4, V6 = ip_address("198.51.100.2"), ip_address("2001:db8::2")
SITE = {
    "vrfs": {RouteTarget(1, 1): "blue", RouteTarget(1, 2): 20, RouteTarget(1, 3): "gone"},
    "next_hops": {(0, 7): (V6, V4), (5, 7): (V6,)},
    "interface_groups": {1: ("a", "z"), 2: ("a", "b")},
}
HOST = {"devices": ("a", "b", "c"), "vrf_tables": {"blue": 10}, "device_tables": {"a": 10, "b": 20}}


def lowered(*actions, host=None, **settings):
    """One rule for each of `actions`, in that order of precedence."""
    lines = [f"match destination 192.0.2.{n}/32 then {then}" for n, then in enumerate(actions)]
    return lower(rules_of(*lines), Settings(**SITE, **settings), Host(**HOST | (host or {})))


def policed(*actions, host=None, **settings):
    return lowered(*actions, host={"polices": True, **(host or {})}, **{"policer": "tc"} | settings)


@pytest.mark.parametrize(
    ("scope", "inbound", "outbound"),
    [
        ("", "abc", ""),
        ("interface-set 1", "a", ""),
        ("interface-set 1 2:out", "a", "ab"),
        ("interface-set 9:both", "", ""),
        ("rt 1:1 rd 1:1", "a", ""),
        ("rt 1:1 1:2 1:9 rd 1:1", "ab", ""),
        ("interface-set 2:out rt 1:2 rd 1:1", "", "b"),
    ],
)
def test_a_rule_is_in_the_views_of_its_ports(scope, inbound, outbound):
    views = lowered(f"discard {scope}").views
    ports = {port for view in views if view.rules for port in view.ports}
    assert ports == {*map(Port, inbound), *(Port(name, True) for name in outbound)}
    assert sorted(p.device for view in views if not view.outbound for p in view.ports) == [*"abc"]


def test_ports_with_the_same_rules_share_a_view():
    views = lowered("discard", "accept interface-set 2").views
    assert [(view.ports, len(view.rules)) for view in views] == [
        ((Port("a"), Port("b")), 2),
        ((Port("c"),), 1),
    ]


@pytest.mark.parametrize(
    ("action", "route"),
    [
        ("redirect 1:1", Route(table=10)),
        (f"redirect 1:2 redirect-ip {V4} redirect-id 7", Route(table=20)),
        ("redirect-ip 198.51.100.9 copy redirect-id 7", Route(None, V4 + 7, True)),
        (f"redirect-ip {V6} redirect-id 7 copy", Route(None, V4, True)),
        (f"redirect-ip {V6}", None),
        ("discard redirect 1:9", None),
    ],
)
def test_where_a_redirect_leads(action, route):
    program = lowered(action)
    assert program.routes.get(program.rules[0].effect.route) == route


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        ("redirect 1:9", "--vrf 1:9="),
        ("redirect 1:3", "'gone', which is no VRF"),
        ("redirect-id 7 type 5", "--next-hop 5:7="),
        ("redirect 1:1 interface-set 1:out", "routed already"),
        ("discard rt 1:9 rd 1:1", "--vrf 1:9="),
        ("discard rd 1:1", "no route target"),
    ],
)
def test_what_cannot_be_placed_is_refused_alone(action, reason):
    program = lowered(action, "discard")
    (refusal,) = program.refused
    assert reason in refusal.reason and "192.0.2.0/32" in refusal.text and len(program.rules) == 1


def test_rules_share_routes_until_the_tables_run_out():
    program = lowered("redirect 1:1", "redirect 1:2", "redirect 1:1", tables=range(5, 6))
    assert [item.effect.route for item in program.rules] == [1, 1]
    assert "room for 1" in program.refused[0].reason


def test_a_policer_takes_both_rates_from_the_in_path_limiter():
    program = policed("rate-limit 1000 rate-limit-packets 10")
    (item,) = program.rules
    assert program.policers == {item.effect.policer: Policer(item.id, 1000, 10)}
    assert (item.effect.byte_rate, item.effect.packet_rate) == (math.inf, math.inf)


@pytest.mark.parametrize("choice", [{"policer": "inline"}, {"host": {"polices": False}}])
def test_without_tc_rates_stay_in_the_path(choice):
    program = policed("rate-limit 1000", **choice)
    assert not program.policers and program.rules[0].effect.byte_rate == 1000


def test_a_rate_that_tc_cannot_hold_stays_in_the_path_and_is_named():
    program = policed("rate-limit-packets 0.5", "rate-limit-packets 10")
    tiny = program.rules[0]
    assert (tiny.effect.packet_rate, tiny.effect.policer) == (0.5, 0)
    assert len(program.policers) == 1 and tiny.id in program.warnings[0]


def test_two_rates_from_two_rules_do_not_both_need_the_mark():
    program = policed("rate-limit 1000 continue", "rate-limit-packets 10")
    assert [item.byte_rate for item in program.policers.values()] == [1000]
    assert (program.rules[1].effect.packet_rate, program.rules[1].effect.policer) == (10, None)


def test_rates_beyond_the_mark_stay_in_the_path():
    program = policed(*["rate-limit 1000"] * 4, mark_mask=0xF)
    assert [item.effect.byte_rate for item in program.rules] == [math.inf] * 3 + [1000]
    assert "--mark-mask" in program.warnings[0]


@pytest.mark.parametrize("mask", [0xF, 0xFF00, 0xFFFF0000, 0xFFFFFFFF, 0x3E])
def test_the_two_fields_divide_the_mask(mask):
    route, policer = mark_slice(mask)
    assert (route.mask | policer.mask, route.mask & policer.mask) == (mask, 0)


@pytest.mark.parametrize("mask", [0, -1, 7, 0xF0F0, 0xF << 30])
def test_a_bad_mask_is_refused(mask):
    with pytest.raises(UsageError, match="adjacent bits"):
        mark_slice(mask)


def test_a_number_in_force_keeps_its_meaning():
    numbering = Numbering(4, {1: "old", 3: "kept"}, {2})
    assert [numbering.number(thing) for thing in ("new", "kept", "new", "more")] == [4, 3, 4, None]
    assert numbering.used == {4: "new", 3: "kept"}
