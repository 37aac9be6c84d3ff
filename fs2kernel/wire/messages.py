"""BGP messages: their framing, and rules written as UPDATEs (RFC 4271 §4, RFC 4760)."""

from typing import NamedTuple

from fs2kernel.errors import RuleError
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.rule import Rule
from fs2kernel.wire.attributes import (
    AS_PATH,
    COMMUNITIES,
    EXTENDED_LENGTH,
    IPV6_COMMUNITIES,
    LOCAL_PREF,
    MP_REACH,
    MP_UNREACH,
    OPTIONAL,
    ORIGIN,
    TRANSITIVE,
)
from fs2kernel.wire.codepoints import check_unknown
from fs2kernel.wire.communities import encode_communities
from fs2kernel.wire.cursor import Cursor

MARKER = b"\xff" * 16
HEADER_SIZE, MAX_MESSAGE_SIZE = 19, 0xFFFF
USUAL_MESSAGE_SIZE = 4096  # the most without RFC 8654
OPEN, UPDATE, NOTIFICATION, KEEPALIVE, ROUTE_REFRESH = MESSAGE_TYPES = (1, 2, 3, 4, 5)

SAFI_FLOWSPEC, SAFI_VPN_FLOWSPEC = 133, 134


class Message(NamedTuple):
    kind: int
    body: bytes


def split_messages(data: bytes) -> list[Message]:
    cursor, messages = Cursor(data), []
    while cursor.left:
        messages.append(take_message(cursor))
    return messages


def take_message(cursor: Cursor) -> Message:
    length, kind = read_header(cursor.take(HEADER_SIZE, "the BGP header"))
    return Message(kind, cursor.take(length - HEADER_SIZE, "the BGP message"))


def read_header(header: bytes | bytearray) -> tuple[int, int]:
    """The whole message's length, and its type."""
    length, kind = header[16] << 8 | header[17], header[18]
    if not header.startswith(MARKER):
        raise RuleError("a BGP message starts with 16 octets of ff")
    if length < HEADER_SIZE:
        raise RuleError(f"a BGP message cannot have length {length}")
    if kind not in MESSAGE_TYPES:
        raise RuleError(f"BGP message type {kind} is unknown")
    return length, kind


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
