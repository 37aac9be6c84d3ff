"""The table against a model that works everything out afresh after each batch."""

import random
from functools import cache
from ipaddress import ip_network

import pytest

from fs2kernel.errors import Refusal
from fs2kernel.formats.events import (
    Announce,
    EndOfRib,
    PeerLoss,
    PeerUp,
    Refuse,
    Unicast,
    Withdraw,
)
from fs2kernel.rib import sorted_ints
from tests.rib.feed import A, B, C, Feed, route, rule, via

PREFIXES = ["0.0.0.0/0", "10.0.0.0/8", "10.0.0.0/9", "10.128.0.0/9", "10.0.0.0/24", "11.0.0.0/8"]
TIMEOUT = 7


def chain(item):
    return item.version2.chain if item.version2 else 0


def leftmost(event):
    return event.path.as_path[0].ases[0] if event.path.as_path else None


def network(event):
    prefix = event if isinstance(event, Unicast) else event.rule.components[0]
    return cache_network((prefix.address, prefix.length))


cache_network, cache_rule = cache(ip_network), cache(rule)


def best(events):
    def keep(measure):
        return [event for event in events if measure(event) == min(map(measure, events))]

    events = keep(lambda event: -(event.path.local_pref or 100))
    events = keep(lambda event: sum(len(part.ases) for part in event.path.as_path))
    events = [
        event
        for event in events
        if not any(leftmost(o) == leftmost(event) and o.path.med < event.path.med for o in events)
    ]
    return keep(lambda event: (not event.path.external, event.peer, event.path_id))[0]


class Model:
    def __init__(self, hold, validate):
        self.hold, self.validate = hold, validate
        self.entries, self.stale, self.lost, self.deadlines = {}, set(), set(), {}

    def sweep(self, peer, kinds=(Announce, Refuse, Unicast)):
        for key in [key for key in self.stale if key[0] == peer]:
            if isinstance(self.entries[key], kinds):
                del self.entries[key]
                self.stale.remove(key)

    def tick(self, now):
        for peer in [peer for peer, deadline in self.deadlines.items() if deadline <= now]:
            self.sweep(peer)
            del self.deadlines[peer]

    def take(self, event, now):
        peer = event.peer
        if isinstance(event, Unicast) and not self.validate:
            return
        if isinstance(event, PeerLoss):
            if peer not in self.lost:
                self.lost.add(peer)
                self.stale |= {key for key in self.entries if key[0] == peer}
                self.deadlines[peer] = now + self.hold
            self.tick(now)
            return
        if peer in self.lost:
            self.lost.remove(peer)
            self.deadlines[peer] = now + TIMEOUT
        if isinstance(event, EndOfRib):
            self.sweep(peer, (Announce, Refuse))
        elif isinstance(event, Unicast):
            self.put((peer, event.path_id, network(event)), event.path and event)
        elif not isinstance(event, PeerUp):
            key = event.rule.rank if isinstance(event, Announce) else event.key
            self.put((peer, event.path_id, key), not isinstance(event, Withdraw) and event)

    def put(self, key, event):
        self.stale.discard(key)
        self.entries.pop(key, None)
        if event:
            self.entries[key] = event

    def of(self, kind):
        return [event for event in self.entries.values() if isinstance(event, kind)]

    def is_good(self, event):
        own, routes = network(event), self.of(Unicast)
        if not own.prefixlen and event.rule.actions.discards:
            return False
        if not self.validate:
            return True
        covering = [item for item in routes if own.subnet_of(network(item))]
        if not covering:
            return not event.path.as_path
        longest = max(item.length for item in covering)
        match = best([item for item in covering if item.length == longest])
        inner = [i for i in routes if i.length > own.prefixlen and network(i).subnet_of(own)]
        return (
            (event.peer == match.peer or not event.path.as_path)
            and all(leftmost(item) == leftmost(match) for item in inner)
            and (not event.path.external or leftmost(event) == leftmost(match))
        )

    def rules(self):
        good = [event for event in self.of(Announce) if self.is_good(event)]
        fallen = {(e.peer, chain(e.rule)) for e in self.of(Announce) if e not in good}
        fallen |= {(event.peer, event.chain) for event in self.of(Refuse)}
        good = [e for e in good if not chain(e.rule) or (e.peer, chain(e.rule)) not in fallen]
        return {best([o for o in good if o.rule.rank == e.rule.rank]).rule for e in good}


def random_event(draw):
    peer, path_id, prefix = draw.choice([A, B, C]), draw.randrange(2), draw.choice(PREFIXES)
    ases = draw.choice([(), (), (1,), (1,), (1,), (2,), (1, 3)])
    path = via(
        *ases,
        med=draw.randrange(2),
        local_pref=draw.choice([None, None, 100, 200]),
        external=bool(ases) and draw.random() < 0.5,
    )
    effect = draw.choice(["discard", "mark 1", "mark 2"]) + draw.choice(["", "", " chain 1"])
    item = cache_rule(f"destination {prefix} then {effect}")
    weights = [
        (Announce(item, peer, path, path_id), 12),
        (Withdraw(item.rank, peer, path_id), 6),
        (Refuse(Refusal("", "bad"), item.rank, peer, path_id, chain=chain(item)), 1),
        (route(prefix, peer, path, path_id), 6),
        (route(prefix, peer, None, path_id), 4),
        (PeerLoss("", "reset", peer), 1),
        (PeerUp("", peer), 1),
        (EndOfRib(peer), 1),
    ]
    return draw.choices(*zip(*weights, strict=True))[0]


@pytest.mark.parametrize("validate", [False, True])
@pytest.mark.parametrize("hold", [0, 3])
def test_any_sequence_leaves_the_rules_of_the_model(hold, validate, monkeypatch):
    monkeypatch.setattr(sorted_ints, "_LONGEST_CHUNK", 2)
    draw, now, sizes = random.Random(5), 0, set()
    feed, model = Feed(hold=hold, stale_timeout=TIMEOUT, validate=validate), Model(hold, validate)
    for _ in range(1500):
        now += draw.choice([0, 0, 0, 1, 3])
        events = [random_event(draw) for _ in range(draw.randrange(4))]
        feed.send(*events, now=now)
        model.tick(now)
        for event in events:
            model.take(event, now)
        assert feed.rules == model.rules()
        counts = feed.rib.census().rules
        assert counts["active"] + counts["stale"] == len(feed.rules)
        offers = sum(counts.values()) - counts["guard"]
        assert offers == len(model.of(Announce | Refuse))
        sizes.add(len(feed.rules))
    assert max(sizes) > 5
