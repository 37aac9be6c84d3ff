"""Whether unicast routing bears a rule out (RFC 8955 §6, RFC 8956 §5, RFC 9117 §4)."""

from collections.abc import Iterator
from functools import lru_cache

from fs2kernel.formats.events import Unicast
from fs2kernel.rib.best_path import LOCAL_AS, Candidate, merit_of
from fs2kernel.rib.offers import Offer, Peer
from fs2kernel.rib.policy import Policy
from fs2kernel.rib.screening import destination_of
from fs2kernel.rib.unicast import UnicastTable, Watchers, place_of
from fs2kernel.rules.actions import NextHop
from fs2kernel.rules.fields import Family
from fs2kernel.rules.rule import Rule

_merit_of = lru_cache(maxsize=256)(merit_of)  # the routes of one UPDATE share their path


class Validator:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._tables = {family: UnicastTable(family.address_bits) for family in Family}
        self._watchers = {family: Watchers[Offer](family.address_bits) for family in Family}
        self._affected: dict[Offer, None] = {}

    def learn(self, event: Unicast, peer: Peer) -> None:
        place = place_of(event.family.address_bits, event.address, event.length)
        merit = _merit_of(event.path) if event.path else None
        if self._tables[event.family].put(place, peer, event.path_id, merit):
            self._touch(event.family, place)

    def drop_stale(self, peer: Peer) -> None:
        for family, table in self._tables.items():
            for place, path_id in table.stale(peer):
                table.put(place, peer, path_id, None)
                self._touch(family, place)

    def recheck_all(self) -> None:
        for family in Family:
            self._touch(family, 0)

    def watch(self, offer: Offer, rule: Rule) -> None:
        for place in _places(rule):
            self._watchers[rule.family].add(place, offer)

    def unwatch(self, offer: Offer, rule: Rule) -> None:
        self._affected.pop(offer, None)
        for place in _places(rule):
            self._watchers[rule.family].remove(place, offer)

    def take_affected(self) -> dict[Offer, None]:
        taken, self._affected = self._affected, {}
        return taken

    def objection(self, offer: Offer, rule: Rule) -> str | None:
        """Why the rule is not feasible."""
        prefix, merit = destination_of(rule), offer.merit
        if prefix is None:
            return "it has no destination prefix" if self._policy.require_destination else None
        table = self._tables[rule.family]
        place = place_of(rule.family.address_bits, prefix.address, prefix.length)
        # A VPN rule answers to VPN routes, which no feed gives us.
        best = None if rule.distinguisher else table.best_match(place)
        trusted = merit.local and self._policy.trust_local_paths
        if best is None:
            passes = trusted and not merit.external
            return None if passes else "no unicast route covers its destination"
        if not trusted and _originator(offer) != _originator(best):
            return f"the best route to its destination is from {_originator(best)}"
        neighbour_as = best.merit.neighbour_as
        if table.has_foreign_specifics(place, neighbour_as):
            return "a more specific route within its destination is from another neighbouring AS"
        if merit.external and (neighbour_as == LOCAL_AS or merit.neighbour_as != neighbour_as):
            return "its leftmost AS is not that of the best route to its destination"
        return None

    def doubts_redirect(self, offer: Offer, rule: Rule) -> bool:
        """The origin check of draft-ietf-idr-flowspec-redirect-ip."""
        hop = _next_hop(rule)
        if hop is None or not offer.peer.policy.check_redirect_origin:
            return False
        bits = rule.family.address_bits
        best = self._tables[rule.family].best_match(place_of(bits, int(hop.address), bits))
        origin_as = offer.merit.origin_as
        return origin_as is None or origin_as != (best.merit.origin_as if best else LOCAL_AS)

    def _touch(self, family: Family, place: int) -> None:
        for offers in self._watchers[family].overlapping(place):
            self._affected.update(offers)


def _originator(item: Candidate) -> str:
    return str(item.merit.originator_id or item.peer.address or item.peer.name)


def _next_hop(rule: Rule) -> NextHop | None:
    hop = rule.actions.redirect_ip
    return hop if hop and hop.address.version == rule.family.version else None


def _places(rule: Rule) -> Iterator[int]:
    bits = rule.family.address_bits
    if prefix := destination_of(rule):
        yield place_of(bits, prefix.address, prefix.length)
    if hop := _next_hop(rule):
        yield place_of(bits, int(hop.address), bits)
