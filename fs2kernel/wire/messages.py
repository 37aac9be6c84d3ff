"""BGP messages and the flowspec parts of an UPDATE (RFC 4271 §4, RFC 4760, RFC 7606)."""

from dataclasses import dataclass
from typing import NamedTuple

from fs2kernel.errors import RuleError
from fs2kernel.rules.actions import Actions, Scope
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.fields import Family
from fs2kernel.rules.rule import Rule
from fs2kernel.wire.codepoints import check_unknown
from fs2kernel.wire.communities import decode_communities, encode_communities
from fs2kernel.wire.cursor import Cursor
from fs2kernel.wire.nlri import decode_value, split_nlris
from fs2kernel.wire.version2 import chain_in, decode_version2, framing_fault, split_version2

MARKER = b"\xff" * 16
HEADER_SIZE, MAX_MESSAGE_SIZE = 19, 0xFFFF
USUAL_MESSAGE_SIZE = 4096  # the most without RFC 8654
OPEN, UPDATE, NOTIFICATION, KEEPALIVE, ROUTE_REFRESH = MESSAGE_TYPES = (1, 2, 3, 4, 5)

ORIGIN, AS_PATH, LOCAL_PREF = 1, 2, 5
MP_REACH, MP_UNREACH, COMMUNITIES, IPV6_COMMUNITIES = 14, 15, 16, 25
OPTIONAL, TRANSITIVE, EXTENDED_LENGTH = 0x80, 0x40, 0x10

SAFI_FLOWSPEC, SAFI_VPN_FLOWSPEC = 133, 134


class Message(NamedTuple):
    kind: int
    body: bytes


class Attribute(NamedTuple):
    flags: int
    value: bytes


@dataclass(frozen=True, slots=True)
class Routes:
    """The NLRI values are left undecoded, so that one bad rule can be refused alone."""

    family: Family
    vpn: bool
    values: tuple[bytes, ...]
    next_hop: bytes = b""
    version2: bool = False
    points: CodePoints = DEFAULT_CODE_POINTS

    def decode(self, value: bytes) -> Rule:
        """One of the values, as a rule without actions."""
        decode = decode_version2 if self.version2 else decode_value
        return decode(value, self.family, vpn=self.vpn, points=self.points)

    def chain(self, value: bytes) -> int:
        return chain_in(value, vpn=self.vpn) if self.version2 else 0


@dataclass(frozen=True, slots=True)
class Update:
    attributes: dict[int, Attribute]  # all of them, raw, by type
    announced: Routes | None  # None for families other than flowspec
    withdrawn: Routes | None
    fault: str | None = None  # if set, the announced rules count as withdrawn

    @property
    def end_of_rib(self) -> bool:
        return len(self.attributes) == 1 and bool(self.withdrawn and not self.withdrawn.values)

    def actions_for(self, routes: Routes) -> tuple[Actions, Scope]:
        if self.fault:
            raise RuleError(self.fault)
        short, long = (self.attributes.get(code) for code in (COMMUNITIES, IPV6_COMMUNITIES))
        if any(attribute and not attribute.value for attribute in (short, long)):
            raise RuleError("the extended communities attribute is empty")
        return decode_communities(
            short.value if short else b"",
            long.value if long else b"",
            next_hop=routes.next_hop,
            vpn=routes.vpn,
            points=routes.points,
        )


def split_messages(data: bytes) -> list[Message]:
    cursor, messages = Cursor(data), []
    while cursor.left:
        header = cursor.take(HEADER_SIZE, "the BGP header")
        length, kind = int.from_bytes(header[16:18]), header[18]
        if not header.startswith(MARKER):
            raise RuleError("a BGP message starts with 16 octets of ff")
        if length < HEADER_SIZE:
            raise RuleError(f"a BGP message cannot have length {length}")
        if kind not in MESSAGE_TYPES:
            raise RuleError(f"BGP message type {kind} is unknown")
        messages.append(Message(kind, cursor.take(length - HEADER_SIZE, "the BGP message")))
    return messages


def decode_update(body: bytes, points: CodePoints = DEFAULT_CODE_POINTS) -> Update:
    cursor = Cursor(body)
    cursor.take(cursor.number(2, "the UPDATE"), "the list of withdrawn routes")
    block = Cursor(cursor.take(cursor.number(2, "the UPDATE"), "the list of attributes"))
    attributes: dict[int, Attribute] = {}
    fault = None
    while block.left:
        try:
            flags, code = block.take(2, "an attribute header")
            length = block.number(2 if flags & EXTENDED_LENGTH else 1, "an attribute header")
            value = block.take(length, f"attribute {code}")
        except RuleError as error:
            if MP_REACH not in attributes:
                raise
            fault = str(error)
            break
        if code in attributes and code in (MP_REACH, MP_UNREACH):
            raise RuleError(f"the UPDATE has attribute {code} twice")
        attributes.setdefault(code, Attribute(flags, value))
    announced, withdrawn = (_routes(attributes, code, points) for code in (MP_REACH, MP_UNREACH))
    if announced and announced.version2:
        fault = fault or framing_fault(announced.values, vpn=announced.vpn)
    return Update(attributes, announced, withdrawn, fault)


def _routes(attributes: dict[int, Attribute], code: int, points: CodePoints) -> Routes | None:
    if code not in attributes:
        return None
    cursor, what = Cursor(attributes[code].value), f"attribute {code}"
    afi, safi = cursor.number(2, what), cursor.number(1, what)
    version2 = safi in (points.v2_safi, points.v2_vpn_safi)
    if not version2 and safi not in (SAFI_FLOWSPEC, SAFI_VPN_FLOWSPEC):
        return None
    if afi not in tuple(Family):
        raise RuleError(f"flowspec for address family {afi} is not supported")
    next_hop = b""
    if code == MP_REACH:
        next_hop = cursor.take(cursor.number(1, what), "the next hop")
        cursor.take(1, what)
    values = tuple((split_version2 if version2 else split_nlris)(cursor.rest()))
    vpn = safi in (SAFI_VPN_FLOWSPEC, points.v2_vpn_safi)
    return Routes(Family(afi), vpn, values, next_hop, version2, points)


def encode_announcement(rule: Rule, points: CodePoints = DEFAULT_CODE_POINTS) -> bytes:
    """One whole iBGP UPDATE."""
    short, long = encode_communities(rule.actions, rule.scope, points)
    return _update(
        _attribute(OPTIONAL, MP_REACH, _afi_safi(rule, points) + bytes(2) + _nlri(rule, points)),
        _attribute(TRANSITIVE, ORIGIN, bytes(1)),
        _attribute(TRANSITIVE, AS_PATH, b""),
        _attribute(TRANSITIVE, LOCAL_PREF, (100).to_bytes(4)),
        short and _attribute(OPTIONAL | TRANSITIVE, COMMUNITIES, short),
        long and _attribute(OPTIONAL | TRANSITIVE, IPV6_COMMUNITIES, long),
    )


def encode_withdrawal(rule: Rule, points: CodePoints = DEFAULT_CODE_POINTS) -> bytes:
    return _update(_attribute(OPTIONAL, MP_UNREACH, _afi_safi(rule, points) + _nlri(rule, points)))


def encode_message(kind: int, body: bytes) -> bytes:
    return MARKER + _length(HEADER_SIZE + len(body)) + kind.to_bytes() + body


def _afi_safi(rule: Rule, points: CodePoints) -> bytes:
    plain, vpn = SAFI_FLOWSPEC, SAFI_VPN_FLOWSPEC
    if rule.version2:
        plain, vpn = points.v2_safi, points.v2_vpn_safi
    return bytes((0, rule.family, vpn if rule.distinguisher else plain))


def _nlri(rule: Rule, points: CodePoints) -> bytes:
    if rule.version2:
        check_unknown(rule.version2, rule.family, points)
    return rule.nlri_with(points)


def _attribute(flags: int, code: int, value: bytes) -> bytes:
    if len(value) > 0xFF:
        return bytes((flags | EXTENDED_LENGTH, code)) + _length(len(value)) + value
    return bytes((flags, code, len(value))) + value


def _update(*attributes: bytes) -> bytes:
    block = b"".join(attributes)
    return encode_message(UPDATE, bytes(2) + _length(len(block)) + block)


def _length(length: int) -> bytes:
    if length > MAX_MESSAGE_SIZE:
        raise RuleError(f"the rule does not fit a BGP message of {MAX_MESSAGE_SIZE} octets")
    return length.to_bytes(2)
