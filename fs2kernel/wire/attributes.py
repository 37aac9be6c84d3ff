"""Path attributes, checked as RFC 7606 says (and RFC 4271 §6.3, RFC 6793 §4.2.3 and §6)."""

import struct
from collections.abc import Callable
from functools import lru_cache
from ipaddress import IPv4Address
from typing import NamedTuple

from fs2kernel.errors import RuleError
from fs2kernel.rules.path import Path, Segment, SegmentType
from fs2kernel.wire.peering import Peering

ORIGIN, AS_PATH, NEXT_HOP, MED, LOCAL_PREF, ATOMIC_AGGREGATE, AGGREGATOR = range(1, 8)
PLAIN_COMMUNITIES, ORIGINATOR_ID, CLUSTER_LIST = 8, 9, 10
MP_REACH, MP_UNREACH, COMMUNITIES, AS4_PATH, AS4_AGGREGATOR = range(14, 19)
IPV6_COMMUNITIES = 25
OPTIONAL, TRANSITIVE, EXTENDED_LENGTH = 0x80, 0x40, 0x10
RESET = "a router would reset the session"

_BOTH = OPTIONAL | TRANSITIVE
_AS_TRANS = 23456
_CACHED_BLOCKS, _LONGEST_CACHED = 4096, 512
_SEGMENT_TYPES = {int(kind): kind for kind in SegmentType}
_CONFEDERATION = (SegmentType.CONFED_SEQUENCE, SegmentType.CONFED_SET)


class _Kind(NamedTuple):
    name: str
    flags: int
    size: int | None = None
    repeats: bool = False  # the value is one or more items of that size


_KINDS = {
    ORIGIN: _Kind("ORIGIN", TRANSITIVE, 1),
    AS_PATH: _Kind("AS_PATH", TRANSITIVE),
    NEXT_HOP: _Kind("NEXT_HOP", TRANSITIVE, 4),
    MED: _Kind("MULTI_EXIT_DISC", OPTIONAL, 4),
    LOCAL_PREF: _Kind("LOCAL_PREF", TRANSITIVE, 4),
    ATOMIC_AGGREGATE: _Kind("ATOMIC_AGGREGATE", TRANSITIVE, 0),
    AGGREGATOR: _Kind("AGGREGATOR", _BOTH),
    PLAIN_COMMUNITIES: _Kind("COMMUNITIES", _BOTH, 4, True),
    ORIGINATOR_ID: _Kind("ORIGINATOR_ID", OPTIONAL, 4),
    CLUSTER_LIST: _Kind("CLUSTER_LIST", OPTIONAL, 4, True),
    COMMUNITIES: _Kind("the extended communities attribute", _BOTH, 8, True),
    AS4_PATH: _Kind("AS4_PATH", _BOTH),
    AS4_AGGREGATOR: _Kind("AS4_AGGREGATOR", _BOTH, 8),
    IPV6_COMMUNITIES: _Kind("the IPv6 extended communities attribute", _BOTH, 20, True),
}
_DISCARDED_IF_BAD = (ATOMIC_AGGREGATE, AGGREGATOR, AS4_PATH, AS4_AGGREGATOR)
_INTERNAL_ONLY = (LOCAL_PREF, ORIGINATOR_ID, CLUSTER_LIST)


class Attributes(NamedTuple):
    """All but MP_REACH and MP_UNREACH, which differ from one UPDATE to the next."""

    path: Path
    communities: bytes
    ipv6_communities: bytes
    fault: str | None  # what is announced counts as withdrawn
    missing: str | None  # the same, but no fault where nothing is announced
    next_hop_fault: str | None  # the same, for the routes outside MP_REACH alone
    discarded: tuple[str, ...]


class Block(NamedTuple):
    shared: bytes  # whole attributes, for `decode_attributes`
    reach: bytes | None
    unreach: bytes | None
    fault: str | None
    cut_short: bool


def split_block(data: bytes) -> Block:
    """Takes the two attributes that carry routes out from among the others."""
    carriers: dict[int, bytes] = {}
    shared, fault, at, kept_from, size = b"", None, 0, 0, len(data)
    while at < size:
        flags = data[at]
        start = at + (4 if flags & EXTENDED_LENGTH else 3)
        if start > size:
            fault = "an attribute header is cut short"
            break
        code, length = data[at + 1], data[start - 1]
        if flags & EXTENDED_LENGTH:
            length |= data[at + 2] << 8
        end = start + length
        if end > size:
            fault = f"attribute {code} is cut short: {size - start} of {length} octets are there"
            if code in (MP_REACH, MP_UNREACH):
                raise RuleError(fault)
            break
        if code in (MP_REACH, MP_UNREACH):
            if code in carriers:
                raise RuleError(f"the UPDATE has attribute {code} twice")
            if flags & _BOTH != OPTIONAL:
                fault = f"attribute {code} has the flags {flags:#04x}; {RESET}"
            carriers[code] = data[start:end]
            shared += data[kept_from:at]
            kept_from = end
        at = end
    shared += data[kept_from:at]
    return Block(shared, carriers.get(MP_REACH), carriers.get(MP_UNREACH), fault, at < size)


def decode_attributes(shared: bytes, peering: Peering) -> Attributes:
    return (_decode_cached if len(shared) <= _LONGEST_CACHED else _decode)(shared, peering)


def _decode(shared: bytes, peering: Peering) -> Attributes:
    values: dict[int, bytes] = {}
    faults: dict[int, str] = {}
    ignored: tuple[int, ...] = (AS4_PATH, AS4_AGGREGATOR) if peering.as_size == 4 else ()
    if peering.external:
        ignored += (ORIGINATOR_ID, CLUSTER_LIST) if peering.imported else _INTERNAL_ONLY
    at = 0
    while at < len(shared):
        flags, code = shared[at], shared[at + 1]
        start = at + (4 if flags & EXTENDED_LENGTH else 3)
        at = start + int.from_bytes(shared[at + 2 : start])
        if code in values or code in faults or code in ignored:
            continue
        if fault := _fault(code, flags, shared[start:at], peering.as_size):
            faults[code] = fault
        else:
            values[code] = shared[start:at]
    as_path = _as_path(values, faults, peering.as_size)
    discarded = tuple(faults.pop(code) for code in _DISCARDED_IF_BAD if code in faults)
    next_hop_fault = faults.pop(NEXT_HOP, None)
    missing = None
    if peering.on_session:
        needed = (ORIGIN, AS_PATH, LOCAL_PREF) if peering.external is False else (ORIGIN, AS_PATH)
        missing = next((f"{_KINDS[c].name} is missing" for c in needed if c not in values), None)
        if NEXT_HOP not in values:
            next_hop_fault = next_hop_fault or "NEXT_HOP is missing"
    return Attributes(
        _path(values, as_path, peering.external),
        values.get(COMMUNITIES, b""),
        values.get(IPV6_COMMUNITIES, b""),
        next(iter(faults.values()), None),
        missing,
        next_hop_fault,
        discarded,
    )


_decode_cached = lru_cache(_CACHED_BLOCKS)(_decode)
# Blocks that differ only in their communities or next hop then share one Path.
_shared_path: Callable[[Path], Path] = lru_cache(_CACHED_BLOCKS)(lambda path: path)


def _fault(code: int, flags: int, value: bytes, as_size: int | None) -> str | None:
    kind, length = _KINDS.get(code), len(value)
    if kind is None:
        return None if flags & OPTIONAL else f"the well-known attribute {code} is unknown; {RESET}"
    if flags & _BOTH != kind.flags:
        return f"{kind.name} has the flags {flags & _BOTH:#04x}, not {kind.flags:#04x}"
    if kind.size and kind.repeats:
        if not value:
            return f"{kind.name} is empty"
        if length % kind.size:
            return f"{kind.name} has {length} octets, not a multiple of {kind.size}"
    elif kind.size not in (None, length):
        return f"{kind.name} has {length} octets, not {kind.size}"
    if code == AGGREGATOR and length - 4 not in ((as_size,) if as_size else (2, 4)):
        return f"AGGREGATOR cannot have {length} octets"
    if code == ORIGIN and value[0] > 2:
        return f"ORIGIN cannot be {value[0]}"
    return None


def _path(values: dict[int, bytes], as_path: tuple[Segment, ...], external: bool | None) -> Path:
    if external is None:  # iBGP always carries LOCAL_PREF
        external = bool(as_path) and LOCAL_PREF not in values
    path = Path(
        origin=int.from_bytes(values.get(ORIGIN, b"")),
        as_path=as_path,
        med=int.from_bytes(values[MED]) if MED in values else None,
        local_pref=int.from_bytes(values[LOCAL_PREF]) if LOCAL_PREF in values else None,
        originator_id=IPv4Address(values[ORIGINATOR_ID]) if ORIGINATOR_ID in values else None,
        cluster_list_length=len(values.get(CLUSTER_LIST, b"")) // 4,
        external=external,
    )
    return _shared_path(path) if len(values.get(AS_PATH, b"")) <= _LONGEST_CACHED else path


def _as_path(
    values: dict[int, bytes], faults: dict[int, str], as_size: int | None
) -> tuple[Segment, ...]:
    """Adds to `faults` what it finds."""
    causes = []
    for size in (as_size,) if as_size else (2, 4) if AS4_PATH in values else (4, 2):
        try:
            segments = _segments(values.get(AS_PATH, b""), size)
            break
        except RuleError as error:
            causes.append(f"AS_PATH {error}")
    else:
        faults[AS_PATH] = causes[0]
        return ()
    if size == 4 or AS4_PATH not in values:
        return segments
    aggregated = AGGREGATOR in values and AS4_AGGREGATOR in values
    if aggregated and int.from_bytes(values[AGGREGATOR][:2]) != _AS_TRANS:
        return segments  # an older speaker aggregated it, so AS4_PATH is out of date
    try:
        tail = _segments(values[AS4_PATH], 4)
    except RuleError as error:
        faults[AS4_PATH] = f"AS4_PATH {error}"
        return segments
    return _merged(segments, tuple(item for item in tail if item.type not in _CONFEDERATION))


def _segments(value: bytes, size: int) -> tuple[Segment, ...]:
    segments, at = [], 0
    while at < len(value):
        if at + 1 == len(value):
            raise RuleError("ends in a stray octet")
        kind, count, start = _SEGMENT_TYPES.get(value[at]), value[at + 1], at + 2
        if kind is None:
            raise RuleError(f"has the unknown segment type {value[at]}")
        if not count:
            raise RuleError("has an empty segment")
        at = start + count * size
        if at > len(value):
            raise RuleError("has a segment that is cut short")
        ases = struct.unpack_from(f"!{count}{'I' if size == 4 else 'H'}", value, start)
        segments.append(Segment(kind, ases))
    return tuple(segments)


def _hops(segment: Segment) -> int:
    if segment.type is SegmentType.SEQUENCE:
        return len(segment.ases)
    return int(segment.type is SegmentType.SET)


def _merged(segments: tuple[Segment, ...], tail: tuple[Segment, ...]) -> tuple[Segment, ...]:
    spare = sum(map(_hops, segments)) - sum(map(_hops, tail))
    if spare < 0:
        return segments
    head = []
    for segment in segments:
        if _hops(segment) > spare:
            if spare:
                head.append(Segment(segment.type, segment.ases[:spare]))
            break
        head.append(segment)
        spare -= _hops(segment)
    if head and tail and head[-1].type is tail[0].type is SegmentType.SEQUENCE:
        return (*head[:-1], Segment(SegmentType.SEQUENCE, head[-1].ases + tail[0].ases), *tail[1:])
    return (*head, *tail)
