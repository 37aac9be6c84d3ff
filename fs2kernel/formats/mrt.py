"""MRT files: BGP4MP messages and TABLE_DUMP_V2 tables (RFC 6396; ADD-PATH, RFC 8050)."""

import struct
from collections.abc import Iterator
from ipaddress import ip_address

from fs2kernel.errors import Refusal, RuleError
from fs2kernel.formats.events import Dialect, Event, PeerLoss, PeerUp, Refuse, Warn
from fs2kernel.formats.sessions import DEFAULT_DIALECT, Session
from fs2kernel.formats.updates import rule_events, unicast_events
from fs2kernel.rules.fields import Family
from fs2kernel.wire.attributes import decode_attributes, split_block
from fs2kernel.wire.cursor import Cursor
from fs2kernel.wire.messages import NOTIFICATION, split_messages
from fs2kernel.wire.peering import Peering
from fs2kernel.wire.unicast import SAFI_UNICAST
from fs2kernel.wire.update import (
    FAMILIES,
    Prefixes,
    Update,
    flowspec_routes,
    is_flowspec,
    take_value,
)

_HEADER = struct.Struct("!4xHHI")  # type, subtype, length
_TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET = 12, 13, 16, 17
_LAST_SUBTYPE, _LONGEST_RECORD = 12, 1 << 24

_STATE_CHANGES, _MESSAGES = (0, 5), (1, 4, 6, 7, 8, 9, 10, 11)
_AS4, _LOCAL, _WITH_IDS = (4, 5, 7, 9, 11), (6, 7, 10, 11), (8, 9, 10, 11)
_ESTABLISHED = 6
_ALL_FAMILIES = frozenset((afi, safi) for afi in FAMILIES for safi in range(256))

_PEER_INDEX, _GENERIC, _GENERIC_WITH_IDS = 1, 6, 12
_UNICAST_RIBS = {2: Family.IPV4, 4: Family.IPV6, 8: Family.IPV4, 10: Family.IPV6}
_FIRST_RIB_WITH_IDS = 8
_IPV6_PEER, _AS4_PEER = 0x01, 0x02
_TABLE = Peering(as_size=4)

_Entry = tuple[int, int, bytes]  # peer index, path id, attributes


def looks_like(data: bytes) -> bool:
    if len(data) < _HEADER.size:
        return False
    kind, subtype, length = _HEADER.unpack_from(data)
    known = kind in (_TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET)
    return known and subtype <= _LAST_SUBTYPE and length < _LONGEST_RECORD


def read_mrt(data: bytes, name: str, dialect: Dialect = DEFAULT_DIALECT) -> Iterator[Event]:
    cursor, records, number = Cursor(data), _Records(dialect), 0
    while cursor.left:
        number += 1
        where = f"{name}: record {number}"
        try:
            kind, subtype, length = _HEADER.unpack(cursor.take(_HEADER.size, "the MRT header"))
            body = Cursor(cursor.take(length, "the MRT record"))
        except RuleError as error:
            yield Refuse(Refusal(where, str(error)))
            return
        try:
            if kind in (_BGP4MP, _BGP4MP_ET):
                body.take(4 if kind == _BGP4MP_ET else 0, "the timestamp")
                yield from records.session_events(subtype, body, where)
            elif kind == _TABLE_DUMP_V2:
                yield from records.table_events(subtype, body, where)
            elif number == 1:
                yield Warn(name, f"MRT records of type {kind} hold no flowspec, and are skipped")
        except RuleError as error:
            yield Refuse(Refusal(where, str(error)))


class _Records:
    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._sessions: dict[bytes, Session] = {}
        self._table_peers: list[str] = []

    def session_events(self, subtype: int, body: Cursor, where: str) -> Iterator[Event]:
        if subtype not in _STATE_CHANGES + _MESSAGES:
            return
        what, as_size = "the BGP4MP header", 4 if subtype in _AS4 else 2
        peer_as, local_as = body.number(as_size, what), body.number(as_size, what)
        afi = body.number(4, what) & 0xFFFF  # after the interface index
        if afi not in FAMILIES:
            raise RuleError(f"the peer has the unknown address family {afi}")
        size = FAMILIES[afi].address_bits // 8
        address, local = body.take(size, what), body.take(size, what)
        if address not in self._sessions:
            self._sessions[address] = Session(str(ip_address(address)), self._dialect)
        session = self._sessions[address]
        if subtype in _STATE_CHANGES:
            old, new = body.number(2, what), body.number(2, what)
            if new == _ESTABLISHED:
                yield PeerUp(where, session.peer, ip_address(address), ip_address(local))
            elif old == _ESTABLISHED:
                yield PeerLoss(where, "the session went down", session.peer)
            return
        ids = _ALL_FAMILIES if subtype in _WITH_IDS else frozenset()
        external = peer_as != local_as if peer_as and local_as else None
        for message in split_messages(body.rest()):
            if subtype not in _LOCAL or message.kind == NOTIFICATION:
                session.peering = Peering(as_size, external, ids, on_session=True)
                yield from session.events(message, where)

    def table_events(self, subtype: int, body: Cursor, where: str) -> Iterator[Event]:
        if subtype == _PEER_INDEX:
            self._table_peers = _peer_index(body)
            return
        if subtype in _UNICAST_RIBS:
            afi, safi = int(_UNICAST_RIBS[subtype]), SAFI_UNICAST
            body.take(4, "the sequence number")
        elif subtype in (_GENERIC, _GENERIC_WITH_IDS):
            afi, safi = struct.unpack("!4xHB", body.take(7, "the RIB header"))
        else:
            return
        points = self._dialect.points
        if not is_flowspec(safi, points) and not (safi == SAFI_UNICAST and afi in FAMILIES):
            return
        nlri, entries = self._rib(subtype, safi, body.rest())
        for index, path_id, octets in entries:
            if index >= len(self._table_peers):
                raise RuleError(f"peer {index} is not in the file's peer index")
            peer, block = self._table_peers[index], split_block(octets)
            attributes = decode_attributes(block.shared, _TABLE)
            fault = block.fault or attributes.fault
            if safi == SAFI_UNICAST:
                prefixes = Prefixes(FAMILIES[afi], path_id.to_bytes(4) + nlri, True)
                update = Update(attributes, None, None, [prefixes], fault, False)
                yield from unicast_events(update, where, peer, Peering(path_ids=_ALL_FAMILIES))
            else:
                hop = _next_hop(block.reach or b"")
                routes = flowspec_routes(afi, safi, [(path_id, nlri)], hop, points)
                update = Update(attributes, routes, None, [], fault, False)
                yield from rule_events(update, where, peer, self._dialect)

    def _rib(self, subtype: int, safi: int, data: bytes) -> tuple[bytes, list[_Entry]]:
        if subtype == _GENERIC_WITH_IDS:
            # RFC 8050 §4.2 puts the path id before the NLRI here; some writers keep it in the
            # entries, as in the other subtypes.
            try:
                nlri, entries = self._rib(_GENERIC, safi, data[4:])
                path_id = int.from_bytes(data[:4])
                return nlri, [(index, path_id, octets) for index, _, octets in entries]
            except RuleError:
                pass
        body, what = Cursor(data), "a RIB entry"
        if safi == SAFI_UNICAST:
            nlri = body.take(1 + (int.from_bytes(data[:1]) + 7) // 8, "the prefix")
        else:
            nlri = take_value(body, safi, self._dialect.points)
        entries = []
        for _ in range(body.number(2, what)):
            index = body.number(6, what) >> 32  # before the time
            path_id = body.number(4 if subtype >= _FIRST_RIB_WITH_IDS else 0, what)
            entries.append((index, path_id, body.take(body.number(2, what), what)))
        if body.left:
            raise RuleError(f"{body.left} octets follow the last RIB entry")
        return nlri, entries


def _peer_index(body: Cursor) -> list[str]:
    what, peers = "the peer index", []
    body.take(4, what)
    body.take(body.number(2, what), what)
    for _ in range(body.number(2, what)):
        kind = body.take(5, what)[0]  # before the router id
        peers.append(str(ip_address(body.take(16 if kind & _IPV6_PEER else 4, what))))
        body.take(4 if kind & _AS4_PEER else 2, what)
    return peers


def _next_hop(reach: bytes) -> bytes:
    """RFC 6396 §4.3.4 keeps only the next hop of MP_REACH. GoBGP writes the whole attribute."""
    if int.from_bytes(reach[:1]) == len(reach) - 1:
        return reach[1:]
    return reach[4 : 4 + int.from_bytes(reach[3:4])]
