"""BIRD's best unicast routes, which only validation needs."""

import re
from collections.abc import Iterator
from ipaddress import ip_network

from fs2kernel.formats.bird import _path
from fs2kernel.formats.events import Unicast
from fs2kernel.rules.fields import Family

_ROUTE = re.compile(
    r"^(?P<prefix>[0-9a-f:.]+/[0-9]+) +[a-z]+ +\[(?P<protocol>\S+) (?P<details>[^]]*)\].*\n"
    r"(?P<rest>(?:\t.*\n)*)",
    re.MULTILINE,
)
_ATTRIBUTE = re.compile(r"^\tBGP\.(\w+):(.*)", re.MULTILINE)


def read_unicast(text: str) -> Iterator[Unicast]:
    """As with rules, the peer is the protocol's name where BIRD prints no address."""
    for route in _ROUTE.finditer(text):
        network = ip_network(route["prefix"])
        found = _ATTRIBUTE.findall(route["rest"])
        yield Unicast(
            Family.IPV4 if network.version == 4 else Family.IPV6,
            int(network.network_address),
            network.prefixlen,
            route["details"].partition(" from ")[2] or route["protocol"],
            _path({f"bgp_{name}": value.strip() for name, value in found}),
        )
