"""The routes and attributes of an UPDATE (RFC 4271 §4.3, RFC 4760, RFC 7606, RFC 7911)."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeVar

from fs2kernel.errors import RuleError
from fs2kernel.rules.actions import Actions, Scope
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.fields import Family
from fs2kernel.rules.rule import Rule
from fs2kernel.wire.attributes import (
    MP_REACH,
    MP_UNREACH,
    Attributes,
    decode_attributes,
    split_block,
)
from fs2kernel.wire.communities import decode_communities
from fs2kernel.wire.cursor import Cursor
from fs2kernel.wire.messages import SAFI_FLOWSPEC, SAFI_VPN_FLOWSPEC
from fs2kernel.wire.nlri import decode_value, take_nlri
from fs2kernel.wire.peering import UNKNOWN_PEERING, AfiSafi, Peering
from fs2kernel.wire.unicast import SAFI_UNICAST, UnicastRoute, split_prefixes
from fs2kernel.wire.version2 import chain_in, decode_version2, framing_fault, take_version2

_T = TypeVar("_T")
FAMILIES = {int(family): family for family in Family}
_UNICAST_HOP_SIZES = {Family.IPV4: (4, 16, 32), Family.IPV6: (16, 32)}  # RFC 8950, RFC 2545
_LONGEST_CACHED = 256


class Routes(NamedTuple):
    """The NLRI values are left undecoded, so that one bad rule can be refused alone."""

    family: Family
    vpn: bool
    entries: list[tuple[int, bytes]]  # path id and value
    next_hop: bytes
    version2: bool
    points: CodePoints

    def decode(self, value: bytes, older_layout: bool = False) -> Rule:
        """One of the values, as a rule without actions."""
        family, vpn, points = self.family, self.vpn, self.points
        if self.version2:
            return decode_version2(value, family, vpn=vpn, points=points)
        return decode_value(value, family, vpn=vpn, points=points, older_layout=older_layout)

    def chain(self, value: bytes) -> int:
        return chain_in(value, vpn=self.vpn) if self.version2 else 0


class Prefixes(NamedTuple):
    """One field of unicast routes, left unsplit for those who want only rules."""

    family: Family
    data: bytes
    announced: bool
    fault: str | None = None  # beside the UPDATE's own

    def split(self, peering: Peering) -> list[UnicastRoute]:
        def read(path_ids: bool) -> list[UnicastRoute]:
            return split_prefixes(self.data, self.family, path_ids)

        return _read_nlris(read, self.data, (self.family, SAFI_UNICAST), peering)


class Update(NamedTuple):
    attributes: Attributes
    announced: Routes | None  # None for families other than flowspec
    withdrawn: Routes | None
    unicast: list[Prefixes]  # withdrawals first
    fault: str | None  # if set, what is announced counts as withdrawn
    end_of_rib: bool  # for the family of `withdrawn`

    def actions_for(self, routes: Routes) -> tuple[Actions, Scope]:
        if self.fault:
            raise RuleError(self.fault)
        short, long = self.attributes.communities, self.attributes.ipv6_communities
        decode = _cached_actions if len(short) + len(long) <= _LONGEST_CACHED else _actions
        return decode(short, long, routes.next_hop, routes.vpn, routes.points)


def _actions(
    short: bytes, long: bytes, next_hop: bytes, vpn: bool, points: CodePoints
) -> tuple[Actions, Scope]:
    return decode_communities(short, long, next_hop=next_hop, vpn=vpn, points=points)


_cached_actions = lru_cache(1024)(_actions)


def decode_update(
    body: bytes, points: CodePoints = DEFAULT_CODE_POINTS, peering: Peering = UNKNOWN_PEERING
) -> Update:
    """Raises RuleError where it cannot even be told which rules are meant."""
    start = 4 + int.from_bytes(body[:2])
    end = start + int.from_bytes(body[start - 2 : start])
    if end > len(body):
        raise RuleError(f"it is cut short: {len(body)} of {end} octets are there")
    block = split_block(body[start:end])
    if block.cut_short and block.reach is None and block.unreach is None and end == len(body):
        raise RuleError(str(block.fault))
    attributes = decode_attributes(block.shared, peering)
    fault = block.fault or attributes.fault
    unicast = [Prefixes(Family.IPV4, body[2 : start - 2], False)] if start > 4 else []
    announced = withdrawn = None
    if block.unreach is not None:
        withdrawn = _routes(block.unreach, MP_UNREACH, points, peering, unicast)
    if block.reach is not None:
        announced = _routes(block.reach, MP_REACH, points, peering, unicast)
    if end < len(body):
        unicast.append(Prefixes(Family.IPV4, body[end:], True, attributes.next_hop_fault))
    if block.reach is not None or end < len(body):
        fault = fault or attributes.missing
    if announced and announced.version2 and not fault:
        fault = framing_fault([value for _, value in announced.entries], vpn=announced.vpn)
    alone = not (block.shared or block.reach or unicast or fault)
    end_of_rib = alone and withdrawn is not None and not withdrawn.entries
    return Update(attributes, announced, withdrawn, unicast, fault, end_of_rib)


def is_flowspec(safi: int, points: CodePoints) -> bool:
    return safi in (SAFI_FLOWSPEC, SAFI_VPN_FLOWSPEC, points.v2_safi, points.v2_vpn_safi)


def take_value(cursor: Cursor, safi: int, points: CodePoints) -> bytes:
    """The next flowspec NLRI, without its length octets."""
    version2 = safi in (points.v2_safi, points.v2_vpn_safi)
    return take_version2(cursor) if version2 else take_nlri(cursor)


def flowspec_routes(
    afi: int, safi: int, entries: list[tuple[int, bytes]], next_hop: bytes, points: CodePoints
) -> Routes:
    if afi not in FAMILIES:
        raise RuleError(f"flowspec for address family {afi} is not supported")
    vpn = safi in (SAFI_VPN_FLOWSPEC, points.v2_vpn_safi)
    version2 = safi in (points.v2_safi, points.v2_vpn_safi)
    return Routes(FAMILIES[afi], vpn, entries, next_hop, version2, points)


def _routes(
    value: bytes, code: int, points: CodePoints, peering: Peering, unicast: list[Prefixes]
) -> Routes | None:
    """Unicast routes are added to `unicast` instead."""
    start = 3 if code == MP_UNREACH else 5 + int.from_bytes(value[3:4])
    if start > len(value):
        raise RuleError(f"attribute {code} is cut short: {len(value)} of {start} octets are there")
    afi, safi, next_hop, data = (
        int.from_bytes(value[:2]),
        value[2],
        value[4 : start - 1],
        value[start:],
    )
    if safi == SAFI_UNICAST and afi in FAMILIES:
        family, fault = FAMILIES[afi], None
        if code == MP_REACH and len(next_hop) not in _UNICAST_HOP_SIZES[family]:
            fault = f"an {family.label} next hop cannot have {len(next_hop)} octets"
        unicast.append(Prefixes(family, data, code == MP_REACH, fault))
    if not is_flowspec(safi, points):
        return None

    def read(path_ids: bool) -> list[tuple[int, bytes]]:
        cursor, entries = Cursor(data), []
        while cursor.left:
            path_id = cursor.number(4, "the path id") if path_ids else 0
            entries.append((path_id, take_value(cursor, safi, points)))
        return entries

    entries = _read_nlris(read, data, (afi, safi), peering)
    return flowspec_routes(afi, safi, entries, next_hop, points)


def _read_nlris(read: Callable[[bool], _T], data: bytes, family: AfiSafi, peering: Peering) -> _T:
    if family not in peering.possible_path_ids:
        return read(family in peering.path_ids)
    # Speakers count path ids up from 0 or 1, and an NLRI hardly ever starts with two zeros.
    likely = data.startswith(b"\0\0")
    try:
        return read(likely)
    except RuleError:
        return read(not likely)
