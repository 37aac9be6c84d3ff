"""BGP's choice among the routes for one NLRI (RFC 4271 §9.1.2.2, RFC 4456 §9)."""

from collections.abc import Sequence
from ipaddress import ip_address
from typing import NamedTuple, Protocol, TypeVar

from fs2kernel.rules.actions import Address
from fs2kernel.rules.path import Path, SegmentType

LOCAL_AS = 0  # stands for our own AS; no path may hold it (RFC 7607)
_DEFAULT_LOCAL_PREF = 100


def address_named(peer: str) -> Address | None:
    try:
        return ip_address(peer.partition("%")[0])
    except ValueError:
        return None


class Speaker:
    """Who sent a route."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.address = address_named(name)
        self.router_id: Address | None = None


class Merit(NamedTuple):
    """All that we read of a path. Far fewer routes differ in this than in their paths."""

    preference: tuple[int, int, int]  # the lowest wins
    neighbour_as: int
    origin_as: int | None  # unknown behind an AS_SET
    med: int
    external: bool
    local: bool  # the AS_PATH is empty, or only AS_CONFED_SEQUENCE
    originator_id: Address | None
    cluster_list_length: int


def merit_of(path: Path) -> Merit:
    kinds = {segment.type for segment in path.as_path}
    outside = [part for part in path.as_path if part.ases and part.type <= SegmentType.SEQUENCE]
    length = sum(1 if part.type == SegmentType.SET else len(part.ases) for part in outside)
    local_pref = _DEFAULT_LOCAL_PREF if path.local_pref is None else path.local_pref
    in_sequence = outside and outside[0].type == SegmentType.SEQUENCE
    origin_as = outside[-1].ases[-1] if outside else LOCAL_AS
    return Merit(
        preference=(-local_pref, length, path.origin),
        neighbour_as=outside[0].ases[0] if in_sequence else LOCAL_AS,
        origin_as=None if kinds & {SegmentType.SET, SegmentType.CONFED_SET} else origin_as,
        med=path.med or 0,
        external=path.external,
        local=kinds <= {SegmentType.CONFED_SEQUENCE},
        originator_id=path.originator_id,
        cluster_list_length=path.cluster_list_length,
    )


class Candidate(Protocol):
    @property
    def peer(self) -> Speaker: ...
    @property
    def merit(self) -> Merit: ...
    @property
    def path_id(self) -> int: ...


_C = TypeVar("_C", bound=Candidate)


def best_of(candidates: Sequence[_C]) -> _C:
    if len(candidates) == 1:
        return candidates[0]
    preference = min(item.merit.preference for item in candidates)
    left = [item for item in candidates if item.merit.preference == preference]
    # MEDs compare only within one neighbouring AS, so no single sort key will do.
    lowest: dict[int, int] = {}
    for merit in (item.merit for item in left):
        lowest[merit.neighbour_as] = min(merit.med, lowest.get(merit.neighbour_as, merit.med))
    left = [item for item in left if item.merit.med == lowest[item.merit.neighbour_as]]
    return min(left, key=_tie_break)


def _tie_break(item: Candidate) -> tuple[bool, int, int, int, str, int]:
    merit, peer = item.merit, item.peer
    identifier = int(merit.originator_id or peer.router_id or peer.address or 0)
    address = int(peer.address or 0)
    clusters = merit.cluster_list_length
    return not merit.external, identifier, clusters, address, peer.name, item.path_id
