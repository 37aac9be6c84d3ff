"""APN IDs: where a packet has one, and what the actions of the rules that match make of it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fs2kernel.rules.actions import ApnAction, ApnHeader
from fs2kernel.rules.codepoints import CodePoints

ID_SIZES = (4, 8, 16)
SEGMENT_ROUTING = 4  # the routing type of an SRH
APN_HEADER_SIZE = 4  # ID type, flags and parameter types come before the ID


class Option(NamedTuple):
    """An IPv6 option or an SRH TLV. Offsets count from the start of the extension header."""

    kind: int
    start: int
    end: int


class ApnId(NamedTuple):
    value: int
    size: int  # octets
    header: ApnHeader
    offset: int  # of the ID: from the start of the IPv6 header in a packet, 0 in an outcome


def options_start(header_type: int, header: bytes) -> int | None:
    """Where an extension header's options begin, if it is of a kind that has any."""
    if header_type in (ApnHeader.HOP_BY_HOP, ApnHeader.DESTINATION_OPTIONS):
        return 2
    if header_type == ApnHeader.SRH and header[2] == SEGMENT_ROUTING:
        return 8 + 16 * (header[4] + 1)
    return None


def options(header: bytes, start: int) -> Iterator[Option]:
    """Up to the first that does not lie whole in `header`. Type 0 is one octet of padding."""
    while start < len(header):
        kind = header[start]
        end = start + 2 + int.from_bytes(header[start + 1 : start + 2]) if kind else start + 1
        if end > len(header):
            return
        yield Option(kind, start, end)
        start = end


def find_id(header_type: int, header: bytes, points: CodePoints) -> ApnId | None:
    """The first APN header of a known ID type, with its whole ID, in one extension header."""
    start = options_start(header_type, header)
    if start is None:
        return None
    in_srh = header_type == ApnHeader.SRH
    for kind, begin, end in options(header, start):
        apn = begin + (4 if in_srh else 2)  # the TLV has two octets of flags first
        if kind == (points.apn_srh_tlv if in_srh else points.apn_option) and apn < end:
            size, at = points.apn_id_sizes.get(header[apn]), apn + APN_HEADER_SIZE
            if size and at + size <= end:
                value = int.from_bytes(header[at : at + size])
                return ApnId(value, size, ApnHeader(header_type), at)
    return None


def combined_id(actions: Sequence[ApnAction], present: ApnId | None) -> ApnId | None:
    """The first action sets size and header, and each bit comes from the first that decides it.

    An ID of another size counts as none, and no ID as zero. So do the bits left undecided.
    """
    if not actions:
        return None
    first = actions[0]
    old = present.value if present and present.size == first.size else 0
    value = decided = 0
    for action in actions:
        value |= (old & action.inherited | action.supplied) & action.decided & ~decided
        decided |= action.decided
    return ApnId(value % (1 << 8 * first.size), first.size, first.header, 0)
