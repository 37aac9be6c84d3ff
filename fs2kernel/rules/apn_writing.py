"""A frame with a new APN ID in it, octet for octet as the tc program writes it."""

from collections.abc import Sequence
from ipaddress import IPv6Address

from fs2kernel.rules import fields
from fs2kernel.rules.actions import ApnHeader
from fs2kernel.rules.apn import SEGMENT_ROUTING, ApnId, find_id, options, options_start
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.fields import Family
from fs2kernel.rules.packet import (
    ETHERTYPES,
    EXTENSION_HEADERS,
    FRAGMENT_HEADER,
    MAX_CHAIN,
    Packet,
    parse_frame,
)

TUNNEL_HOP_LIMIT = 64
_INNER_PROTOCOL = {Family.IPV4: 4, Family.IPV6: 41}
_LONGEST = 40 + 0xFFFF
_OPTION_PADDING, _TLV_PADDING = 1, 4  # the types of PadN


def written(
    frame: bytes,
    new: ApnId,
    *,
    tunnel: tuple[IPv6Address, IPv6Address] | None = None,
    points: CodePoints = DEFAULT_CODE_POINTS,
    mtu: int | None = None,
) -> bytes | None:
    """None if the ID cannot be written, or the IP packet would grow to more than `mtu`."""
    packet = parse_frame(frame, points)
    if packet is None:
        return None
    start, length = packet.network_offset, packet.values[fields.PACKET_LENGTH]
    if not tunnel and packet.apn and packet.apn.size == new.size:
        at = start + packet.apn.offset
        return frame[:at] + new.value.to_bytes(new.size) + frame[at + new.size :]
    ip, trailer = frame[start : start + length], frame[start + length :]
    if len(ip) < length or length < 20:
        return None
    if tunnel:
        made = _encapsulated(ip, packet.family, new, tunnel, points)
    elif packet.family is Family.IPV6 and (inserted := _inserted(ip, packet, new, points)):
        made = inserted
    else:
        return None
    if len(made) > max(length, min(mtu or _LONGEST, _LONGEST)):
        return None
    link = frame[: start - 2] + ETHERTYPES[Family.IPV6].to_bytes(2)
    return link + made[:4] + (len(made) - 40).to_bytes(2) + made[6:] + trailer


def _encapsulated(
    ip: bytes, family: Family, new: ApnId, ends: tuple[IPv6Address, IPv6Address], points: CodePoints
) -> bytes:
    traffic_class = ip[1] if family is Family.IPV4 else int.from_bytes(ip[:2]) >> 4 & 0xFF
    source, destination = (address.packed for address in ends)
    fixed = (6 << 28 | traffic_class << 20).to_bytes(4) + bytes([0, 0, 0, TUNNEL_HOP_LIMIT])
    chain = [(int(new.header), _created(new, destination, points))]
    return _linked(fixed + source + destination, chain, _INNER_PROTOCOL[family]) + ip


def _inserted(ip: bytes, packet: Packet, new: ApnId, points: CodePoints) -> bytes | None:
    """Nothing from the fragment header on may change its size, so only what is before it does."""
    if not _chain_is_whole(ip, packet):
        return None
    chain: list[tuple[int, bytes]] = []
    following, end, placed = ip[6], 40, False
    for kind, offset, size in packet.headers:
        if kind == FRAGMENT_HEADER:
            break
        following, end = ip[offset], offset + size
        header, takes_it = ip[offset:end], kind == new.header and not placed
        if takes_it or find_id(kind, header, points):
            kept = _without_ids(kind, header, points)
            if kept is None:
                return None
            header = _closed(kind, kept + (_carrier(len(kept), new, points) if takes_it else b""))
        placed |= takes_it
        chain.append((kind, header))
    if not placed:
        at = _place([kind for kind, _ in chain], new.header)
        chain.insert(at, (new.header, _created(new, ip[24:40], points)))
    head = _linked(ip[:40], chain, following)
    if len(head) - end + sum(header.size for header in packet.headers) > MAX_CHAIN:
        return None
    return head + ip[end:]


def _chain_is_whole(ip: bytes, packet: Packet) -> bool:
    if not packet.headers:
        return ip[6] not in EXTENSION_HEADERS
    kind, offset, size = packet.headers[-1]
    later_fragment = kind == FRAGMENT_HEADER and int.from_bytes(ip[offset + 2 : offset + 4]) >= 8
    return offset + size <= len(ip) and (later_fragment or ip[offset] not in EXTENSION_HEADERS)


def _place(kinds: Sequence[int], header: ApnHeader) -> int:
    """Where a new header goes among these (RFC 8200, section 4.1)."""
    before = {
        ApnHeader.HOP_BY_HOP: (),
        ApnHeader.SRH: (ApnHeader.HOP_BY_HOP,),
        ApnHeader.DESTINATION_OPTIONS: (ApnHeader.HOP_BY_HOP, ApnHeader.SRH),
    }[header]
    return max((at for at, kind in enumerate(kinds, 1) if kind in before), default=0)


def _without_ids(kind: int, header: bytes, points: CodePoints) -> bytes | None:
    """Up to its last other option. Each keeps its alignment, with the least padding that does."""
    first = options_start(kind, header)
    if first is None:
        return None
    kept, end = header[:first], first
    for option, start, end in options(header, first):
        is_id = find_id(kind, header[:first] + header[start:end], points)
        if option not in (0, _padding_type(kind)) and not is_id:
            kept += _padding(kind, (start - len(kept)) % 8) + header[start:end]
    return kept if end == len(header) else None


def _created(new: ApnId, destination: bytes, points: CodePoints) -> bytes:
    start = bytes(2)
    if new.header is ApnHeader.SRH:
        start += bytes([SEGMENT_ROUTING]) + bytes(5) + destination
    return _closed(new.header, start + _carrier(len(start), new, points))


def _carrier(at: int, new: ApnId, points: CodePoints) -> bytes:
    """The option or TLV, padded so that its APN header starts on a multiple of four."""
    id_type = {size: number for number, size in points.apn_id_sizes.items()}[new.size]
    data = bytes([id_type, 0, 0, 0]) + new.value.to_bytes(new.size)
    kind, flags = (
        (points.apn_srh_tlv, bytes(2)) if new.header is ApnHeader.SRH else (points.apn_option, b"")
    )
    lead = bytes([kind, len(flags + data)]) + flags
    return _padding(new.header, -(at + len(lead)) % 4) + lead + data


def _closed(kind: int, header: bytes) -> bytes:
    header += _padding(kind, -len(header) % 8)
    return bytes([header[0], len(header) // 8 - 1]) + header[2:]


def _padding_type(kind: int) -> int:
    return _TLV_PADDING if kind == ApnHeader.SRH else _OPTION_PADDING


def _padding(kind: int, size: int) -> bytes:
    return bytes([_padding_type(kind), size - 2]) + bytes(size - 2) if size > 1 else bytes(size)


def _linked(fixed: bytes, chain: Sequence[tuple[int, bytes]], following: int) -> bytes:
    joined = b""
    for kind, header in reversed(chain):
        joined, following = bytes([following]) + header[1:] + joined, kind
    return fixed[:6] + bytes([following]) + fixed[7:] + joined
