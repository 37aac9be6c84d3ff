"""The unicast routes of one family, kept as small as validation allows."""

from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

from fs2kernel.rib.best_path import Merit, best_of
from fs2kernel.rib.offers import Peer
from fs2kernel.rib.sorted_ints import SortedInts

_V = TypeVar("_V")
_PLACE_BITS = 137


def place_of(bits: int, address: int, length: int) -> int:
    """A prefix as one integer, which sorts just before all that are more specific."""
    return address >> (bits - length) << (bits - length + 8) | length


def _end_of(bits: int, place: int) -> int:
    return ((place >> 8) + (1 << (bits - (place & 0xFF)))) << 8


class PrefixMap(Generic[_V]):
    """Values by the place of a prefix."""

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._by_length: dict[int, dict[int, _V]] = {}  # longest first

    def get(self, place: int) -> _V | None:
        values = self._by_length.get(place & 0xFF)
        return values.get(place) if values else None

    def put(self, place: int, value: _V) -> None:
        if place & 0xFF not in self._by_length:
            self._by_length[place & 0xFF] = {}
            self._by_length = dict(sorted(self._by_length.items(), reverse=True))
        self._by_length[place & 0xFF][place] = value

    def remove(self, place: int) -> None:
        values = self._by_length[place & 0xFF]
        del values[place]
        if not values:
            del self._by_length[place & 0xFF]

    def covering(self, place: int) -> Iterator[_V]:
        """Longest first, from the prefix itself."""
        for length, values in self._by_length.items():
            if length <= place & 0xFF:
                found = values.get(place_of(self._bits, place >> 8, length))
                if found is not None:
                    yield found

    def items(self) -> Iterator[tuple[int, _V]]:
        for values in self._by_length.values():
            yield from values.items()


class Watchers(Generic[_V]):
    """Finds the watchers of all prefixes that overlap a given one."""

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._watchers: PrefixMap[dict[_V, None]] = PrefixMap(bits)
        self._places = SortedInts()

    def add(self, place: int, watcher: _V) -> None:
        if found := self._watchers.get(place):
            found[watcher] = None
        else:
            self._watchers.put(place, {watcher: None})
            self._places.add(place)

    def remove(self, place: int, watcher: _V) -> None:
        if found := self._watchers.get(place):
            found.pop(watcher, None)
            if not found:
                self._watchers.remove(place)
                self._places.remove(place)

    def overlapping(self, place: int) -> Iterator[dict[_V, None]]:
        yield from self._watchers.covering(place)
        for inner in self._places.between(place + 1, _end_of(self._bits, place)):
            yield self._watchers.get(inner) or {}


class Route(NamedTuple):
    peer: Peer
    session: int
    path_id: int
    merit: Merit


class UnicastTable:
    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._routes: PrefixMap[tuple[Route, ...]] = PrefixMap(bits)
        # Each distinct route once, as the tuple that most prefixes hold, and its number of uses.
        self._shared: dict[Route, tuple[tuple[Route], int]] = {}
        # A place for each route, and the same behind its neighbouring AS. Counting a range in
        # both tells whether another AS has a route there.
        self._places, self._places_by_as = SortedInts(), SortedInts()

    def put(self, place: int, peer: Peer, path_id: int, merit: Merit | None) -> bool:
        """Withdraws without a merit. Says whether validation could come out differently."""
        routes = self._routes.get(place) or ()
        old = next((item for item in routes if item.peer is peer and item.path_id == path_id), None)
        if old:
            routes = tuple(item for item in routes if item is not old)
            self._release(place, old)
        if merit:
            routes += self._share(place, Route(peer, peer.session, path_id, merit))
        if routes:
            self._routes.put(place, routes)
        elif old:
            self._routes.remove(place)
        return merit != (old.merit if old else None)

    def stale(self, peer: Peer) -> list[tuple[int, int]]:
        """The places and path ids of the routes from its earlier sessions."""
        if not any(item.peer is peer and item.session < peer.session for item in self._shared):
            return []
        return [
            (place, item.path_id)
            for place, routes in self._routes.items()
            for item in routes
            if item.peer is peer and item.session < peer.session
        ]

    def best_match(self, place: int) -> Route | None:
        routes = next(self._routes.covering(place), None)
        return best_of(routes) if routes else None

    def has_foreign_specifics(self, place: int, neighbour_as: int) -> bool:
        start, stop, base = place + 1, _end_of(self._bits, place), neighbour_as << _PLACE_BITS
        return self._places.count(start, stop) > self._places_by_as.count(base + start, base + stop)

    def _share(self, place: int, route: Route) -> tuple[Route]:
        alone, uses = self._shared.get(route) or ((route,), 0)
        self._shared[route] = alone, uses + 1
        self._places.add(place)
        self._places_by_as.add(route.merit.neighbour_as << _PLACE_BITS | place)
        return alone

    def _release(self, place: int, route: Route) -> None:
        alone, uses = self._shared[route]
        if uses > 1:
            self._shared[route] = alone, uses - 1
        else:
            del self._shared[route]
        self._places.remove(place)
        self._places_by_as.remove(route.merit.neighbour_as << _PLACE_BITS | place)
