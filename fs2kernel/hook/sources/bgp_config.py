"""The configuration of the embedded ExaBGP. Only checked numbers and addresses go into it."""

import socket
import sys
from dataclasses import dataclass
from ipaddress import ip_address

from fs2kernel.errors import UsageError
from fs2kernel.formats.words import quoted
from fs2kernel.hook.sources import bgp_relay
from fs2kernel.rules.actions import Address

_TEMPLATE = """\
process hook {{
    run "{python}" -I -S "{relay}";
    encoder json;
}}
neighbor {neighbor} {{
    router-id {router_id};
    local-address {local_address};
    local-as {local_as};
    peer-as {peer_as};
    passive {passive};
    {role} {port};
    adj-rib-in false;
    family {{
{families}
    }}
    api {{
        processes [ hook ];
        neighbor-changes;
        receive {{
            packets;
            open;
            update;
            notification;
        }}
        send {{
            packets;
            open;
        }}
    }}
}}
"""


def checked_address(value: Address | str, what: str) -> Address:
    try:
        address = ip_address(str(value))
    except ValueError:
        address = None
    if address is None or address.is_unspecified or "%" in str(address):
        raise UsageError(f"bad {what} {quoted(str(value))}", "give an IP address, without a zone")
    return address


@dataclass(frozen=True)
class Peering:
    neighbor: Address
    local_as: int
    peer_as: int
    local_address: Address | None
    router_id: Address | None
    port: int
    passive: bool
    unicast: bool

    def __post_init__(self) -> None:
        for what, number, bits in (
            ("local AS", self.local_as, 32),
            ("peer AS", self.peer_as, 32),
            ("port", self.port, 16),
        ):
            if not 0 < number < 1 << bits:
                raise UsageError(f"bad {what} {number}", f"use a number from 1 to {2**bits - 1}")
        if self.local_address and self.local_address.version != self.neighbor.version:
            raise UsageError("the local address and the neighbour are of different IP versions")
        if (self.router_id or self.neighbor).version != 4:
            raise UsageError("the session needs an IPv4 address as router id", "give --router-id")
        for path in (sys.executable, bgp_relay.__file__):
            if not path.isprintable() or set(path) & set("\"'\\"):
                fix = "install fs2kernel under a path without quotes or backslashes"
                raise UsageError(f"ExaBGP cannot run {quoted(path)}", fix)

    def configuration(self) -> str:
        """Raises OSError while there is no route to take the local address from."""
        local_address = self.local_address or self._routed_address()
        kinds = ("flow", "unicast") if self.unicast else ("flow",)
        families = [f"        ipv{version} {kind};" for kind in kinds for version in (4, 6)]
        return _TEMPLATE.format(
            python=sys.executable,
            relay=bgp_relay.__file__,
            neighbor=self.neighbor,
            router_id=self.router_id or local_address,
            local_address=local_address,
            local_as=self.local_as,
            peer_as=self.peer_as,
            passive=str(self.passive).lower(),
            role="listen" if self.passive else "connect",
            port=self.port,
            families="\n".join(families),
        )

    def _routed_address(self) -> Address:
        family = socket.AF_INET if self.neighbor.version == 4 else socket.AF_INET6
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((str(self.neighbor), self.port))  # this sends nothing
            return checked_address(probe.getsockname()[0].partition("%")[0], "local address")
