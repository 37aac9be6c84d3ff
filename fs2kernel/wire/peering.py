"""What the OPENs settle for one direction of a session (RFC 5492, 6793, 7911, 9072)."""

from ipaddress import IPv4Address
from typing import NamedTuple

from fs2kernel.wire.cursor import Cursor

AfiSafi = tuple[int, int]

_CAPABILITIES, _EXTENDED_PARAMETERS = 2, 255
_AS4, _ADD_PATH = 65, 69
_RECEIVE, _SEND = 1, 2


class Open(NamedTuple):
    asn: int
    router_id: IPv4Address
    as4: bool
    sends_ids: frozenset[AfiSafi]
    takes_ids: frozenset[AfiSafi]


class Peering(NamedTuple):
    """None stands for what the input has not told."""

    as_size: int | None = None
    external: bool | None = None
    path_ids: frozenset[AfiSafi] = frozenset()
    possible_path_ids: frozenset[AfiSafi] = frozenset()  # offered, and the answer was not seen
    on_session: bool = False  # a speaker sent it, so the mandatory attributes must be there
    imported: bool = False  # it has passed the receiver's policy, which may have set LOCAL_PREF


UNKNOWN_PEERING = Peering()


def decode_open(body: bytes) -> Open:
    cursor = Cursor(body)
    fixed = cursor.take(10, "the OPEN")
    asn, as4, modes = int.from_bytes(fixed[1:3]), False, {}
    for code, value in _capabilities(cursor, fixed[9]):
        if code == _AS4 and len(value) == 4:
            asn, as4 = int.from_bytes(value), True
        elif code == _ADD_PATH and len(value) % 4 == 0 and set(value[3::4]) <= {1, 2, 3}:
            for at in range(0, len(value), 4):
                modes[int.from_bytes(value[at : at + 2]), value[at + 2]] = value[at + 3]
    sends, takes = (
        frozenset(family for family, mode in modes.items() if mode & bit)
        for bit in (_SEND, _RECEIVE)
    )
    return Open(asn, IPv4Address(fixed[5:9]), as4, sends, takes)


def negotiate(sender: Open | None, receiver: Open | None) -> Peering:
    if sender and receiver:
        return Peering(
            4 if sender.as4 and receiver.as4 else 2,
            sender.asn != receiver.asn,
            sender.sends_ids & receiver.takes_ids,
            on_session=True,
        )
    if known := sender or receiver:
        offered = known.sends_ids if sender else known.takes_ids
        return Peering(None if known.as4 else 2, possible_path_ids=offered, on_session=True)
    return UNKNOWN_PEERING


def _capabilities(cursor: Cursor, length: int) -> list[tuple[int, bytes]]:
    what, data, width = "the OPEN's parameter list", cursor.rest(), 1
    cursor = Cursor(data)
    if length and data[:1] == bytes([_EXTENDED_PARAMETERS]):
        length, width = cursor.number(3, what) & 0xFFFF, 2
    parameters = _items(cursor.take(length, what), width)
    return [item for kind, body in parameters if kind == _CAPABILITIES for item in _items(body, 1)]


def _items(data: bytes, width: int) -> list[tuple[int, bytes]]:
    cursor, what, items = Cursor(data), "an OPEN parameter", []
    while cursor.left:
        items.append((cursor.number(1, what), cursor.take(cursor.number(width, what), what)))
    return items
