"""BGP sessions in a pcap or pcapng capture. They are found by content, on any port."""

import re
from collections.abc import Iterator
from heapq import merge
from ipaddress import ip_address
from typing import NamedTuple

from fs2kernel.errors import Refusal, RuleError, UsageError
from fs2kernel.formats.events import Dialect, Event, PeerLoss, PeerUp, Refuse, Warn
from fs2kernel.formats.sessions import DEFAULT_DIALECT, Session, notification_text
from fs2kernel.formats.tcp import Flow, connections
from fs2kernel.wire.messages import (
    HEADER_SIZE,
    KEEPALIVE,
    MARKER,
    NOTIFICATION,
    OPEN,
    UPDATE,
    Message,
    read_header,
)

_BGP_PORT = 179
_PCAP_MAGICS = [bytes.fromhex(digits) for digits in ("a1b2c3d4", "a1b23c4d", "a1b2cd34")]
_PCAPNG_SECTION, _PCAPNG_ORDER = bytes.fromhex("0a0d0d0a"), bytes.fromhex("1a2b3c4d")
_MESSAGE_START = re.compile(MARKER + rb"[^\xff].[\x01-\x05]", re.DOTALL)


class _Closed(NamedTuple):
    cause: str


_Item = Message | Refuse | Warn | _Closed


class _Side:
    """One end of one connection, as a sender."""

    other: "_Side"

    def __init__(self, flow: Flow, dialect: Dialect) -> None:
        self.flow = flow
        self.pair = flow.source[0], flow.destination[0]
        self.session = Session("", dialect)  # named once it is established
        self.over = False


def looks_like(data: bytes) -> bool:
    if data.startswith(_PCAPNG_SECTION):
        return data[8:12] in (_PCAPNG_ORDER, _PCAPNG_ORDER[::-1])
    return data[:4] in _PCAP_MAGICS or data[3::-1] in _PCAP_MAGICS


def read_bgp_pcap(data: bytes, name: str, dialect: Dialect = DEFAULT_DIALECT) -> Iterator[Event]:
    from fs2kernel.formats.capture import Capture  # dpkt is slow to import

    capture = Capture(name, data)
    try:
        found = connections(capture)
    except UsageError as error:
        raise RuleError(error.message, error.fix) from None
    streams = []
    for flows in found:
        first, second = (_Side(flow, dialect) for flow in flows)
        first.other, second.other = second, first
        streams += [_items(first, name), _items(second, name)]
    peers = _Peers()
    for packet, side, item in merge(*streams, key=lambda entry: entry[0]):
        yield from peers.events(side, item, f"{name}: packet {packet}")
    if capture.cut_short:
        yield Warn(name, "the file is cut short in the middle of a packet")


class _Peers:
    """Which connection speaks for each peer. One that never got going takes nothing with it."""

    def __init__(self) -> None:
        self._current: dict[tuple[bytes, bytes], _Side] = {}
        self._first_receivers: dict[bytes, bytes] = {}

    def events(self, side: _Side, item: _Item, where: str) -> Iterator[Event]:
        if side.over:
            return
        if isinstance(item, _Closed):
            # As under graceful restart (RFC 4724): the rules stand until the peer returns.
            side.over = side.other.over = True
            if side.session.peer or side.other.session.peer:
                yield Warn(where, f"{item.cause} without a NOTIFICATION; that withdraws no rule")
        elif isinstance(item, Message) and item.kind == NOTIFICATION:
            yield from self._close(side, notification_text(item.body), where)
        elif isinstance(item, Message):
            if item.kind in (UPDATE, KEEPALIVE) and self._current.get(side.pair) is not side:
                yield from self._establish(side, where)
            side.other.session.sent(item)
            yield from side.session.events(item, where)
        else:
            yield item

    def _close(self, side: _Side, cause: str, where: str) -> Iterator[Event]:
        for end in (side, side.other):
            end.over = True
            if self._current.get(end.pair) is end:
                del self._current[end.pair]
                yield PeerLoss(where, cause, end.session.peer)

    def _establish(self, side: _Side, where: str) -> Iterator[Event]:
        earlier = self._current.get(side.pair)
        if earlier and earlier is not side.other:
            yield from self._close(earlier, "a new session was opened", where)
        self._current[side.pair] = side
        sender, receiver = side.pair
        address, local, session = ip_address(sender), ip_address(receiver), side.session
        first = self._first_receivers.setdefault(sender, receiver) == receiver
        session.peer = str(address) if first else f"{address} to {local}"
        port = min(side.flow.source[1], side.flow.destination[1])
        router_id = session.open.router_id if session.open else None
        yield PeerUp(where, session.peer, address, local, router_id, port)


def _items(side: _Side, name: str) -> Iterator[tuple[int, _Side, _Item]]:
    packet = 0
    for packet, item in _messages(side.flow, name):
        yield packet, side, item
    if side.flow.reset_at:
        yield max(packet, side.flow.reset_at), side, _Closed("the TCP connection was reset")


def _messages(flow: Flow, name: str) -> Iterator[tuple[int, _Item]]:
    """A flow that holds no BGP gives nothing but its end."""
    is_bgp = _BGP_PORT in (flow.source[1], flow.destination[1])
    in_step, buffer, packet, skipped = flow.start is not None, b"", 0, 0
    gapped = False
    for packet, missing, data, closes in flow.pieces():
        where = f"{name}: packet {packet}"
        if missing:
            in_step, buffer, skipped, gapped = False, b"", skipped + missing, True
        if not in_step:
            start = _first_message(data, trusted=is_bgp)
            in_step, data = start is not None, b"" if start is None else data[start:]
            if start and not gapped:
                yield packet, Warn(where, "the capture starts in the middle of a BGP message")
            is_bgp |= in_step
        if skipped and is_bgp:
            cause = f"{skipped:,} octets from {ip_address(flow.source[0])} were not captured"
            yield packet, Refuse(Refusal(where, f"{cause}, so rules or withdrawals may be missing"))
            skipped = 0
        buffer, at = buffer + data, 0
        while len(buffer) - at >= HEADER_SIZE:
            try:
                length, kind = read_header(buffer[at : at + HEADER_SIZE])
            except RuleError as error:
                if is_bgp:
                    yield packet, Refuse(Refusal(where, f"{error}; the rest cannot be read"))
                return
            is_bgp = True
            if at + length > len(buffer):
                break
            yield packet, Message(kind, buffer[at + HEADER_SIZE : at + length])
            at += length
        buffer = buffer[at:]
        if closes:
            yield packet, _Closed("the TCP connection was closed")
    if buffer and is_bgp:
        yield packet, Warn(name, "the capture ends in the middle of a BGP message")


def _first_message(data: bytes, *, trusted: bool) -> int | None:
    """BMP and MRT hold BGP messages too, but not first in a segment, and only OPENs in a row."""
    for found in _MESSAGE_START.finditer(data):
        start = found.start()
        length = int.from_bytes(data[start + 16 : start + 18])
        followed = data.startswith(MARKER, start + length) and found[0][-1] != OPEN
        if length >= HEADER_SIZE and (trusted or start == 0 or followed):
            return start
    return None
