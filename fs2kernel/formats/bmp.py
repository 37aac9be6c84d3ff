"""The BGP Monitoring Protocol (RFC 7854; Adj-RIB-Out, RFC 8671; Loc-RIB, RFC 9069)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address

from fs2kernel.errors import Refusal, RuleError
from fs2kernel.formats.events import (
    Announce,
    Dialect,
    Event,
    PeerLoss,
    PeerUp,
    Refuse,
    Unicast,
    Withdraw,
)
from fs2kernel.formats.sessions import DEFAULT_DIALECT, Session, notification_text
from fs2kernel.rules.actions import Address
from fs2kernel.wire.cursor import Cursor
from fs2kernel.wire.messages import HEADER_SIZE, UPDATE, split_messages, take_message
from fs2kernel.wire.peering import UNKNOWN_PEERING, Peering

MAX_MESSAGE_SIZE = 1 << 20
MAX_PEERS = 1 << 16

_VERSION = 3
_HEADER = struct.Struct("!BIB")  # version, length, type
_PEER_HEADER = struct.Struct("!BB8s16s4x4s8x")  # type, flags, distinguisher, address, router id
_MONITORING, _PEER_DOWN, _PEER_UP, _TERMINATION, _LAST_TYPE = 0, 2, 3, 5, 6
_LOC_RIB = 3
_IPV6, _POST_POLICY, _SHORT_ASES, _OUTBOUND = 0x80, 0x40, 0x20, 0x10
_WITH_NOTIFICATION = (1, 3)
_DOWN_REASONS = {
    2: "the router closed the session",
    4: "the peer closed the session",
    5: "the peer is no longer monitored",
    6: "the router closed the table",
}
_BGP_PORT, _FIRST_EPHEMERAL_PORT = 179, 32768


@dataclass(slots=True)
class _Peer:
    session: Session
    negotiated: Peering = UNKNOWN_PEERING
    peerings: dict[int, Peering] = field(default_factory=dict)  # by the header's flags
    post_policy: bool = False  # once that view shows, it alone gives the rules
    pre_policy_rules: set[tuple[bytes, int]] = field(default_factory=set)
    unicast_view: bool | None = None  # the first to bring a route: a table is too large to redo


class BmpReader:
    """One connection's octets, in pieces of any size.

    After a termination, or a fault in the framing, `closed` is set and nothing more is read.
    """

    def __init__(
        self, name: str, dialect: Dialect = DEFAULT_DIALECT, *, unicast: bool = True
    ) -> None:
        self.closed = False
        self._name = name
        self._dialect = dialect
        self._unicast = unicast
        self._buffer = bytearray()
        self._count = 0
        self._peers: dict[tuple[int, bytes, bytes], _Peer] = {}

    @property
    def pending(self) -> int:
        """The octets of a message that is not yet whole."""
        return len(self._buffer)

    def feed(self, data: bytes) -> list[Event]:
        events: list[Event] = []
        buffer, at = self._buffer, 0
        buffer += data
        while not self.closed and len(buffer) - at >= _HEADER.size:
            version, length, kind = _HEADER.unpack_from(buffer, at)
            where = f"{self._name}: message {self._count + 1}"
            if fault := _framing_fault(version, length):
                events.append(Refuse(Refusal(where, f"{fault}, so the rest cannot be read")))
                self.closed = True
            elif at + length <= len(buffer):
                try:
                    self._read(kind, bytes(buffer[at + _HEADER.size : at + length]), where, events)
                except RuleError as error:
                    events.append(Refuse(Refusal(where, str(error))))
                at += length
                self._count += 1
            else:
                break
        del buffer[: len(buffer) if self.closed else at]
        return events

    def lost(self) -> list[Event]:
        """The connection has ended, and with it all that it told."""
        return self._lose_all(self._name, "the BMP connection was closed")

    def _lose_all(self, where: str, cause: str) -> list[Event]:
        peers, self._peers = self._peers, {}
        return [PeerLoss(where, cause, peer.session.peer) for peer in peers.values()]

    def _read(self, kind: int, body: bytes, where: str, events: list[Event]) -> None:
        if kind == _TERMINATION:
            events += self._lose_all(where, "the router ended the BMP session")
            self.closed = True
        if kind not in (_MONITORING, _PEER_DOWN, _PEER_UP):
            return
        cursor = Cursor(body)
        header = cursor.take(_PEER_HEADER.size, "the BMP peer header")
        peer_type, flags, distinguisher, octets, router_id = _PEER_HEADER.unpack(header)
        if peer_type == _LOC_RIB:
            flags, octets = _POST_POLICY, b""  # its own flags mean other things
        if peer_type > _LOC_RIB or (flags & _OUTBOUND and kind == _MONITORING):
            return
        key = (peer_type, distinguisher, octets)
        if kind == _PEER_DOWN:
            if gone := self._peers.pop(key, None):
                events.append(PeerLoss(where, _down_cause(cursor.rest()), gone.session.peer))
            return
        peer = self._peers.get(key) or self._add_peer(key, flags)
        if kind == _MONITORING:
            events += _monitoring(peer, flags, cursor.rest(), where)
            return
        local = _address(cursor.take(16, "the peer-up message"), flags)
        ports = struct.unpack("!2H", cursor.take(4, "the peer-up message"))
        address = _address(octets, flags)
        name, port = peer.session.peer, _listening_port(*ports)
        events.append(PeerUp(where, name, address, local, IPv4Address(router_id), port))
        events += _take_opens(peer, cursor, where, loc_rib=peer_type == _LOC_RIB)

    def _add_peer(self, key: tuple[int, bytes, bytes], flags: int) -> _Peer:
        if len(self._peers) >= MAX_PEERS:
            raise RuleError(f"the router reports more than {MAX_PEERS:,} peers")
        peer_type, distinguisher, octets = key
        name = "loc-rib" if peer_type == _LOC_RIB else str(_address(octets, flags) or "local")
        if any(distinguisher):
            name += f"@{distinguisher.hex()}"
        peer = self._peers[key] = _Peer(Session(name, self._dialect, unicast=self._unicast))
        return peer


def looks_like(data: bytes) -> bool:
    if len(data) < _HEADER.size:
        return False
    version, length, kind = _HEADER.unpack_from(data)
    return kind <= _LAST_TYPE and not _framing_fault(version, length)


def read_bmp(data: bytes, name: str, dialect: Dialect = DEFAULT_DIALECT) -> Iterator[Event]:
    reader = BmpReader(name, dialect)
    at = 0
    while at < len(data):  # a message at a time: a file may hold one connection after another
        length = max(int.from_bytes(data[at + 1 : at + 5]), _HEADER.size)
        message = data[at : at + length]
        yield from reader.feed(message)
        if reader.closed and not looks_like(message):
            return
        reader.closed = False
        at += length
    if reader.pending:
        yield Refuse(Refusal(name, "the file ends in the middle of a BMP message"))


def _framing_fault(version: int, length: int) -> str | None:
    if version != _VERSION:
        return f"this is not BMP version {_VERSION}"
    if not _HEADER.size <= length <= MAX_MESSAGE_SIZE:
        return f"a BMP message cannot have length {length}"
    return None


def _address(octets: bytes, flags: int) -> Address | None:
    if not any(octets):
        return None
    return IPv6Address(octets) if flags & _IPV6 else IPv4Address(octets[-4:])


def _listening_port(*ports: int) -> int:
    lowest = min(filter(None, ports), default=_BGP_PORT)
    return _BGP_PORT if _BGP_PORT in ports or lowest >= _FIRST_EPHEMERAL_PORT else lowest


def _down_cause(data: bytes) -> str:
    reason = int.from_bytes(data[:1])
    if reason in _WITH_NOTIFICATION:
        return notification_text(data[1 + HEADER_SIZE :])
    return _DOWN_REASONS.get(reason, f"BMP peer down, reason {reason}")


def _take_opens(peer: _Peer, cursor: Cursor, where: str, *, loc_rib: bool) -> list[Event]:
    """A router may send peer-up once for each view, so it must withdraw nothing."""
    opening = Session(peer.session.peer)
    opening.sent(take_message(cursor))
    events = list(opening.events(take_message(cursor), where))
    peer.negotiated, peer.peerings = opening.peering, {}
    if loc_rib:  # its OPEN is made up, and tells only which families have path ids
        ids = opening.open.sends_ids | opening.open.takes_ids if opening.open else frozenset()
        peer.negotiated = Peering(path_ids=ids)
    return events


def _peering(negotiated: Peering, flags: int) -> Peering:
    peering = negotiated._replace(as_size=2 if flags & _SHORT_ASES else 4)
    if not flags & _POST_POLICY:
        return peering
    # The router wrote these UPDATEs itself: its policy may set LOCAL_PREF on an eBGP route, and
    # some routers leave the path ids out.
    return peering._replace(possible_path_ids=peering.path_ids, on_session=False, imported=True)


def _monitoring(peer: _Peer, flags: int, data: bytes, where: str) -> Iterator[Event]:
    session, post_policy = peer.session, bool(flags & _POST_POLICY)
    if flags not in peer.peerings:
        peer.peerings[flags] = _peering(peer.negotiated, flags)
    session.peering = peer.peerings[flags]
    messages = [message for message in split_messages(data) if message.kind == UPDATE]
    for event in (event for message in messages for event in session.events(message, where)):
        if isinstance(event, Unicast):
            if peer.unicast_view is None:
                peer.unicast_view = post_policy
            if peer.unicast_view == post_policy:
                yield event
        elif post_policy:
            if not peer.post_policy:
                peer.post_policy = True
                yield from (Withdraw(key, session.peer, id) for key, id in peer.pre_policy_rules)
                peer.pre_policy_rules.clear()
            yield event
        elif not peer.post_policy:
            _note(peer.pre_policy_rules, event)
            yield event


def _note(rules: set[tuple[bytes, int]], event: Event) -> None:
    if isinstance(event, Announce):
        rules.add((event.rule.rank, event.path_id))
    elif isinstance(event, Refuse) and event.key is not None:
        rules.add((event.key, event.path_id))
    elif isinstance(event, Withdraw):
        rules.discard((event.key, event.path_id))
