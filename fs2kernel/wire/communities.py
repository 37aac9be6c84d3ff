"""Extended communities (attribute 16) and IPv6 ones (attribute 25) as actions and scope.

Where one rule has two actions of a kind, the choice never depends on their order.
"""

import math
import struct
from collections.abc import Iterable
from ipaddress import ip_address

from fs2kernel.errors import RuleError
from fs2kernel.rules.actions import (
    Actions,
    Address,
    Indirection,
    InterfaceSet,
    NextHop,
    RouteTarget,
    Scope,
)
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.wire.apn import decode_apn, decode_group, encode_apn
from fs2kernel.wire.targets import LAYOUTS, decode_target, encode_target

SIZE, IPV6_SIZE = 8, 20

BYTE_RATE, TRAFFIC_ACTION, MARK, PACKET_RATE = 0x8006, 0x8007, 0x8009, 0x800C
REDIRECT_VRF, ROUTE_TARGET = 0x8008, 0x0002  # the high octet adds the layout
REDIRECT_IPV4, REDIRECT_NEXT_HOP, INDIRECTION = 0x010C, 0x0800, 0x0900
INTERFACE_SET, LOCAL_INTERFACE_SET = 0x0702, 0x4702
# In attribute 25. GoBGP still sends the code from before RFC 8956.
REDIRECT_IPV6, REDIRECT_VRF_IPV6, DRAFT_REDIRECT_VRF_IPV6 = 0x000C, 0x000D, 0x800B
ASSIGNED_CODES = frozenset(
    {BYTE_RATE, TRAFFIC_ACTION, MARK, PACKET_RATE, REDIRECT_IPV4, REDIRECT_NEXT_HOP, INDIRECTION}
    | {INTERFACE_SET, LOCAL_INTERFACE_SET, REDIRECT_IPV6, REDIRECT_VRF_IPV6}
    | {DRAFT_REDIRECT_VRF_IPV6}
    | {code | layout << 8 for code in (REDIRECT_VRF, ROUTE_TARGET) for layout in LAYOUTS}
)

CONTINUE, SAMPLE = 0x01, 0x02
COPY, SEQUENCE = 0x01, 0x1E
OUTBOUND, INBOUND, MAX_GROUP = 0x8000, 0x4000, 0x3FFF
MAX_DSCP = 0x3F

_FLOAT32 = struct.Struct(">f")
_SMALLEST_RATE = 2.0**-149


class MissingNextHopError(RuleError):
    """The older redirect community came without the next hop that it points to."""


class _Communities:
    """The values of one attribute, by their two-octet code."""

    def __init__(self, attribute: bytes, size: int) -> None:
        if len(attribute) % size:
            raise RuleError(f"{len(attribute)} octets are not whole communities of {size} each")
        self._values: dict[int, set[bytes]] = {}
        for start in range(0, len(attribute), size):
            code = int.from_bytes(attribute[start : start + 2])
            self._values.setdefault(code, set()).add(attribute[start + 2 : start + size])

    def values(self, *codes: int) -> list[bytes]:
        return sorted(value for code in codes for value in self._values.get(code, ()))

    def targets(self, code: int) -> list[RouteTarget]:
        return [
            decode_target(layout, value)
            for layout in LAYOUTS
            for value in self.values(code | layout << 8)
        ]

    def ipv6_targets(self, *codes: int) -> list[RouteTarget]:
        return [decode_target(0, value) for value in self.values(*codes)]


def wire_rate(rate: float) -> float:
    """The float32 nearest to a positive rate, but never 0. Raises OverflowError past float32."""
    return float(_FLOAT32.unpack(_FLOAT32.pack(rate))[0]) or _SMALLEST_RATE


def decode_communities(
    extended: bytes,
    ipv6_extended: bytes = b"",
    *,
    next_hop: bytes = b"",
    vpn: bool = False,
    points: CodePoints = DEFAULT_CODE_POINTS,
) -> tuple[Actions, Scope]:
    short, long = _Communities(extended, SIZE), _Communities(ipv6_extended, IPV6_SIZE)
    flags = [value[-1] for value in short.values(TRAFFIC_ACTION)]
    vrfs = short.targets(REDIRECT_VRF)
    vrfs += long.ipv6_targets(REDIRECT_VRF_IPV6, DRAFT_REDIRECT_VRF_IPV6)
    hops = [(value[:-2], value[-1]) for value in short.values(REDIRECT_IPV4)]
    hops += [(value[:-2], value[-1]) for value in long.values(REDIRECT_IPV6)]
    if not hops and not short.values(REDIRECT_VRF):
        hops = [(_first_hop(next_hop), value[-1]) for value in short.values(REDIRECT_NEXT_HOP)]
    actions = Actions(
        byte_rate=_lowest_rate(short.values(BYTE_RATE)),
        packet_rate=_lowest_rate(short.values(PACKET_RATE)),
        dscp=min((value[-1] & MAX_DSCP for value in short.values(MARK)), default=None),
        sample=any(flag & SAMPLE for flag in flags),
        continues=any(flag & CONTINUE for flag in flags),
        redirect_vrf=vrfs[-1] if vrfs else None,
        redirect_ip=_redirect_ip(hops),
        redirect_id=_indirection(short.values(INDIRECTION)),
        apn=decode_apn(short.values, long.values, points),
        group=decode_group(short.values, points),
    )
    sets = map(_interface_set, short.values(INTERFACE_SET, LOCAL_INTERFACE_SET))
    targets = short.targets(ROUTE_TARGET) + long.ipv6_targets(ROUTE_TARGET) if vpn else []
    return actions, make_scope(sets, targets)


def make_scope(sets: Iterable[InterfaceSet], targets: Iterable[RouteTarget]) -> Scope:
    return Scope(
        interface_sets=tuple(sorted(set(sets))), route_targets=tuple(sorted(set(targets), key=str))
    )


def check_next_hop(address: Address) -> Address:
    if address.is_unspecified:
        raise RuleError(f"traffic cannot be redirected to {address}")
    return address


def _lowest_rate(values: list[bytes]) -> float | None:
    rates: list[float] = [_FLOAT32.unpack(value[2:])[0] for value in values]
    if any(map(math.isnan, rates)):
        raise RuleError("the rate is not a number (NaN)")
    return min((rate if rate > 0 else 0.0 for rate in rates), default=None)


def _first_hop(next_hop: bytes) -> bytes:
    """Without the distinguisher of a VPN next hop, and without a link-local second address."""
    address = next_hop[8:24] if len(next_hop) in (12, 24, 48) else next_hop[:16]
    if len(next_hop) not in (4, 12, 16, 24, 32, 48) or not any(address):
        raise MissingNextHopError(
            "it redirects to the BGP next hop (community 0x0800), but there is none",
            "announce the rule with a next hop",
        )
    return address


def _redirect_ip(hops: list[tuple[bytes, int]]) -> NextHop | None:
    if not hops:
        return None
    # When a copy and a redirect cannot both be done, the draft keeps the copy.
    address, flags = min(hops, key=lambda hop: (not hop[1] & COPY, len(hop[0]), hop[0]))
    return NextHop(check_next_hop(ip_address(address)), bool(flags & COPY))


def _indirection(values: list[bytes]) -> Indirection | None:
    if not values:
        return None
    unsequenced = [value for value in values if not value[0] & SEQUENCE]
    if not unsequenced and len(values) > 1:
        raise RuleError("a sequence of several indirection-ids is not supported")
    value = min(unsequenced or values, key=lambda value: (value[1:], value[0]))
    return Indirection(int.from_bytes(value[2:]), value[1], bool(value[0] & COPY))


def _interface_set(value: bytes) -> InterfaceSet:
    word = int.from_bytes(value[4:])
    if not word & (INBOUND | OUTBOUND):
        raise RuleError(f"interface-set {word} has no direction")
    return InterfaceSet(word & MAX_GROUP, bool(word & INBOUND), bool(word & OUTBOUND))


def encode_communities(
    actions: Actions, scope: Scope, points: CodePoints = DEFAULT_CODE_POINTS
) -> tuple[bytes, bytes]:
    """The values of attributes 16 and 25; an empty one is not to be sent."""
    items: list[tuple[int, bytes]] = []
    for code, rate in ((BYTE_RATE, actions.byte_rate), (PACKET_RATE, actions.packet_rate)):
        if rate is not None:
            items.append((code, bytes(2) + _FLOAT32.pack(rate)))
    if flags := SAMPLE * actions.sample | CONTINUE * actions.continues:
        items.append((TRAFFIC_ACTION, flags.to_bytes(6)))
    if actions.dscp is not None:
        items.append((MARK, actions.dscp.to_bytes(6)))
    if actions.redirect_vrf:
        layout, value = encode_target(actions.redirect_vrf)
        items.append((REDIRECT_VRF | layout << 8 if len(value) == 6 else REDIRECT_VRF_IPV6, value))
    if hop := actions.redirect_ip:
        code = REDIRECT_IPV4 if hop.address.version == 4 else REDIRECT_IPV6
        items.append((code, hop.address.packed + hop.copy.to_bytes(2)))
    if path := actions.redirect_id:
        items.append((INDIRECTION, bytes((path.copy, path.id_type)) + path.key.to_bytes(4)))
    items += encode_apn(actions, points)
    for member in scope.interface_sets:
        word = member.group | INBOUND * member.inbound | OUTBOUND * member.outbound
        items.append((INTERFACE_SET, word.to_bytes(6)))
    for layout, value in map(encode_target, scope.route_targets):
        items.append((ROUTE_TARGET | layout << 8, value))
    encoded = [code.to_bytes(2) + value for code, value in items]
    return (
        b"".join(item for item in encoded if len(item) == SIZE),
        b"".join(item for item in encoded if len(item) == IPV6_SIZE),
    )
