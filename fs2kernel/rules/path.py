"""The BGP path attributes that best-path choice and validation read."""

from enum import IntEnum
from typing import NamedTuple

from fs2kernel.rules.actions import Address


class SegmentType(IntEnum):
    SET = 1
    SEQUENCE = 2
    CONFED_SEQUENCE = 3
    CONFED_SET = 4


class Segment(NamedTuple):
    type: SegmentType
    ases: tuple[int, ...]


class Path(NamedTuple):
    """What a source does not tell keeps its default."""

    origin: int = 0  # IGP, EGP or incomplete
    as_path: tuple[Segment, ...] = ()
    med: int | None = None
    local_pref: int | None = None
    originator_id: Address | None = None
    cluster_list_length: int = 0
    external: bool = False  # learned over eBGP


UNKNOWN_PATH = Path()
