"""A table, and what its changes come to."""

from ipaddress import ip_network

from fs2kernel.formats.events import Announce, Unicast
from fs2kernel.formats.text_reader import parse_rule
from fs2kernel.rib import Rib
from fs2kernel.rib.policy import Policy
from fs2kernel.rules.actions import GUARD_GROUP
from fs2kernel.rules.fields import Family
from fs2kernel.rules.path import Path, Segment, SegmentType

A, B, C = "10.0.0.1", "10.0.0.2", "10.0.0.3"


def rule(text):
    return parse_rule(text if "match" in text else f"match {text}")[0]


def victim(number, then="discard"):
    return rule(f"destination 192.0.2.{number}/32 then {then}")


def via(*ases, **others):
    return Path(as_path=(Segment(SegmentType.SEQUENCE, ases),) if ases else (), **others)


def route(prefix, peer, path, path_id=0):
    network = ip_network(prefix)
    family = Family.IPV4 if network.version == 4 else Family.IPV6
    return Unicast(family, int(network.network_address), network.prefixlen, peer, path, path_id)


class Feed:
    def __init__(self, **policy):
        self.rib = Rib(Policy(**policy))
        self.kernel = {}
        self.send()

    def send(self, *events, now=0):
        self.rib.fold(events, now)
        changes = self.rib.take_changes()
        for change in changes:
            assert self.kernel.pop(change.key, None) != change.rule
            if change.rule:
                self.kernel[change.key] = change.rule
        self.refused = [item.kind for item in self.rib.take_refusals()]
        return changes

    def announce(self, *rules, peer=A, now=0):
        return self.send(*(Announce(item, peer) for item in rules), now=now)

    @property
    def rules(self):
        return {item for item in self.kernel.values() if item.actions.group != GUARD_GROUP}
