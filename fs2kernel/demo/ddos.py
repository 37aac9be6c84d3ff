"""A router in front of a server under attack, before and after it takes the rules."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from fs2kernel import api, progress
from fs2kernel.demo.examples import example
from fs2kernel.demo.flows import Flow, Port, measure
from fs2kernel.demo.namespace import Namespace
from fs2kernel.errors import KernelError
from fs2kernel.kernel.reports import Applied, DeviceStatus
from fs2kernel.settings import Settings
from fs2kernel.traffic.frames import DESTINATION_MAC

RULES = "ddos.rules"
PACKETS = 1000
SECONDS = 1.0
UPLINK = "uplink"
SERVER = "192.0.2.10"
_SERVER_MAC = "02:00:00:00:00:10"

FLOWS = (
    Flow("HTTPS sessions", f"tcp 203.0.113.5:50000 > {SERVER}:443 flags A length 1200", True),
    Flow("DNS from our resolver", f"udp 198.51.100.2:53 > {SERVER}:40000 length 900", True),
    Flow("Small DNS answers", f"udp 203.0.113.53:53 > {SERVER}:40001 length 120", True),
    Flow("DNS reflection", f"udp 203.0.113.53:53 > {SERVER}:40001 length 1400", False),
    Flow("memcached reflection", f"udp 203.0.113.66:11211 > {SERVER}:80 length 1400", False),
    Flow("UDP fragments", f"udp 203.0.113.67 > {SERVER} fragment is-fragment length 1396", False),
    Flow("SYN flood", f"tcp 203.0.113.68:1234 > {SERVER}:443 flags S length 60", False),
    Flow("Ping flood", f"icmp 203.0.113.69 > {SERVER} icmp-type 8 length 1000", False),
)


class Delivery(NamedTuple):
    flow: Flow
    before: int
    after: int

    @property
    def as_intended(self) -> bool:
        spared = self.after == PACKETS
        return self.before == PACKETS and spared == self.flow.wanted


@dataclass(frozen=True, slots=True)
class Report:
    applied: Applied
    status: DeviceStatus
    deliveries: list[Delivery]

    def verify(self) -> None:
        if wrong := [item.flow.name for item in self.deliveries if not item.as_intended]:
            raise KernelError(f"traffic did not arrive as the rules intend: {', '.join(wrong)}")


def run(settings: Settings) -> Report:
    rules = api.load(example(RULES))
    with (
        Namespace() as internet,
        Namespace() as router,
        Namespace() as server,
        tempfile.TemporaryDirectory(prefix="fs2kernel-demo-") as state_dir,
    ):
        settings = replace(settings, state_dir=Path(state_dir))
        _build_network(internet, router, server)
        entry, exit = Port(internet, "eth0"), Port(server, "eth0")

        progress.stage("Sending traffic with no rules")
        before = measure(FLOWS, entry, exit, PACKETS, SECONDS)
        with router.entered():
            applied = api.apply(rules, [UPLINK], settings)
        progress.stage("Sending the same traffic again")
        after = measure(FLOWS, entry, exit, PACKETS, SECONDS)
        with router.entered():
            (status,) = api.status([UPLINK], settings)
    return Report(applied, status, list(map(Delivery, FLOWS, before, after)))


def _build_network(internet: Namespace, router: Namespace, server: Namespace) -> None:
    """The server only counts: with no address, it answers nothing."""
    router.connect(UPLINK, internet, "eth0")
    router.connect("lan", server, "eth0")
    server.ip(f"link set dev eth0 address {_SERVER_MAC}")
    router.sysctl("net.ipv4.ip_forward", 1)
    router.ip(
        f"link set dev {UPLINK} address {DESTINATION_MAC.hex(':')}",
        f"address add 203.0.113.1/24 dev {UPLINK}",
        f"route add default dev {UPLINK}",
        "address add 192.0.2.1/24 dev lan",
        f"neighbour add {SERVER} lladdr {_SERVER_MAC} dev lan",
    )
