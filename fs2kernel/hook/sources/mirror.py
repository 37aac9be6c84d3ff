"""What the loop has been told of a daemon's best paths, so that a listing becomes changes."""

import time
from collections.abc import Hashable, Iterable, Iterator, Mapping

from fs2kernel.formats.events import (
    Announce,
    EndOfRib,
    Event,
    PeerLoss,
    PeerUp,
    Refuse,
    Unicast,
    Warn,
    Withdraw,
)

Route = Announce | Refuse | Unicast
# The sessions that are established, each with a mark that changes when it is set up anew.
Sessions = Mapping[PeerUp, object]

# The daemons do not show End-of-RIB reliably, and a table that is still filling must not end the
# hold on older rules. A peer counts as done when it has added nothing for this many seconds.
SETTLE_TIME = 1.0


def _slot(event: Route | Withdraw) -> Hashable:
    if isinstance(event, Announce):
        return event.rule.rank
    if isinstance(event, Unicast):
        return event.family, event.address, event.length
    return event.key or (event.refusal.text if isinstance(event, Refuse) else None)


def _sender(event: Route | Withdraw) -> tuple[str, int]:
    return event.peer, event.path_id


def _substance(route: Route) -> object:
    """All but its place in the listing, which moves."""
    if isinstance(route, Announce):
        return route.rule.actions, route.rule.scope, route[1:]
    if isinstance(route, Refuse):
        return route.refusal.reason, route[1:]
    return route


def _withdrawal(route: Route) -> Iterator[Event]:
    if isinstance(route, Unicast):
        yield route._replace(path=None)
    elif key := route.rule.rank if isinstance(route, Announce) else route.key:
        yield Withdraw(key, route.peer, route.path_id)


class Mirror:
    """Each method returns the events that bring the loop up to date."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._routes: dict[Hashable, Route] = {}
        self._sessions: Sessions = {}
        self._unsettled: dict[str, float] = {}  # by peer: when it last added a route
        self._peers: set[str] = set()
        self._overtaken: set[Hashable] | None = None
        self._fault: str | None = None

    def outdated(self, sessions: Sessions) -> bool:
        """Whether a listing is needed, even if no route has changed."""
        settled = time.monotonic() - SETTLE_TIME
        return sessions != self._sessions or any(at < settled for at in self._unsettled.values())

    def strangers(self, events: Iterable[Event]) -> set[str]:
        """The senders among these that have not been heard of yet."""
        return {event.peer for event in events if isinstance(event, Announce)} - self._peers

    def changed(self, events: Iterable[Event]) -> list[Event]:
        """Takes changes of the best path as the daemon reports them."""
        told: list[Event] = []
        announced = set()
        for event in events:
            if not isinstance(event, Route | Withdraw):
                told.append(event)
                continue
            slot = _slot(event)
            if self._overtaken is not None:
                self._overtaken.add(slot)
            if isinstance(event, Withdraw) or (isinstance(event, Unicast) and event.path is None):
                # Right after a new best path, it may name the path that has been replaced.
                best = self._routes.get(slot) if slot in announced else None
                if not best or _sender(best) == _sender(event):
                    told += self._remove(slot)
            else:
                announced.add(slot)
                told += self._put(slot, event)
        return told

    def begin_listing(self) -> None:
        """What `changed` hears from now on may be newer than the listing, and outranks it."""
        self._overtaken = set()

    def listed(self, sessions: Sessions, events: Iterable[Event]) -> list[Event]:
        """Takes all the best paths."""
        table = {_slot(event): event for event in events if isinstance(event, Route)}
        overtaken, self._overtaken, self._fault = self._overtaken or set(), None, None
        told = self._follow(sessions, overtaken)
        for slot in self._routes.keys() - table.keys() - overtaken:
            told += self._remove(slot)
        for slot, route in table.items():
            if slot not in overtaken:
                told += self._put(slot, route)
        settled = time.monotonic() - SETTLE_TIME
        for peer in [peer for peer, at in self._unsettled.items() if at < settled]:
            del self._unsettled[peer]
            told.append(EndOfRib(peer))
        return told

    def lost(self, cause: str) -> list[Event]:
        """The daemon is out of reach. One warning stands for all attempts that fail alike."""
        told: list[Event] = [PeerLoss(self._name, cause, peer) for peer in sorted(self._peers)]
        if cause != self._fault:
            told.append(Warn(self._name, f"{cause}; trying again"))
        self._routes, self._sessions, self._unsettled, self._peers = {}, {}, {}, set()
        self._overtaken, self._fault = None, cause
        return told

    def _follow(self, sessions: Sessions, overtaken: set[Hashable]) -> list[Event]:
        ended = {up.peer for up, _ in self._sessions.items() - sessions.items()}
        told: list[Event] = [PeerLoss(self._name, "the session ended", peer) for peer in ended]
        self._peers -= ended
        again = []
        for peer in ended:
            self._unsettled.pop(peer, None)
        for slot in [slot for slot, route in self._routes.items() if route.peer in ended]:
            route = self._routes.pop(slot)
            if slot in overtaken:
                again.append(route)
        for up, mark in sessions.items():
            if up.peer in ended or self._sessions.get(up) != mark:
                self._meet(up.peer)
                told.append(up)
        self._sessions = sessions
        return told + self.changed(again)

    def _meet(self, peer: str) -> None:
        self._peers.add(peer)
        self._unsettled[peer] = time.monotonic()

    def _remove(self, slot: Hashable) -> list[Event]:
        return list(_withdrawal(self._routes.pop(slot))) if slot in self._routes else []

    def _put(self, slot: Hashable, route: Route) -> list[Event]:
        old = self._routes.get(slot)
        if old and _substance(old) == _substance(route):
            return []
        self._routes[slot] = route
        if route.peer in self._unsettled or route.peer not in self._peers:
            self._meet(route.peer)
        if old and _sender(old) != _sender(route):
            return [route, *_withdrawal(old)]
        return [route]
