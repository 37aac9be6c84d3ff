"""A router in front of a server under attack, before and after it takes the rules."""

from fs2kernel import progress
from fs2kernel.demo.flows import Flow, measure
from fs2kernel.demo.network import Network
from fs2kernel.demo.report import Report, Row, Table

RULES = "ddos.rules"
PACKETS = 1000
SECONDS = 1.0
SERVER = "192.0.2.10"
INTRODUCTION = f"""\
internet --> uplink [router] --> server {SERVER}
Each flow sends {PACKETS:,} packets, before and after the router takes {RULES}."""

# The name, the packet, and whether it is wanted.
FLOWS = (
    ("HTTPS sessions", f"tcp 203.0.113.5:50000 > {SERVER}:443 flags A length 1200", True),
    ("DNS from our resolver", f"udp 198.51.100.2:53 > {SERVER}:40000 length 900", True),
    ("Small DNS answers", f"udp 203.0.113.53:53 > {SERVER}:40001 length 120", True),
    ("DNS reflection", f"udp 203.0.113.53:53 > {SERVER}:40001 length 1400", False),
    ("memcached reflection", f"udp 203.0.113.66:11211 > {SERVER}:80 length 1400", False),
    ("UDP fragments", f"udp 203.0.113.67 > {SERVER} fragment is-fragment length 1396", False),
    ("SYN flood", f"tcp 203.0.113.68:1234 > {SERVER}:443 flags S length 60", False),
    ("Ping flood", f"icmp 203.0.113.69 > {SERVER} icmp-type 8 length 1000", False),
)


def run(network: Network) -> Report:
    router = network.router()
    internet = network.edge(router, "uplink", "203.0.113.1/24", "203.0.113.2", "default")
    server = network.edge(router, "lan", "192.0.2.1/24", SERVER)
    flows = [Flow(internet, packet) for _, packet, _ in FLOWS]

    def send(stage: str) -> list[int]:
        progress.stage(stage)
        traffic = measure(flows, [server], range(PACKETS), SECONDS / PACKETS)
        return [traffic.arrived(flow, server) for flow in flows]

    unfiltered = send("Sending traffic with no rules")
    applied = network.apply(router, RULES, "uplink")
    filtered = send("Sending the same traffic again")
    rows = [
        Row(
            (name, "good" if wanted else "attack", before, after),
            before == PACKETS and (after == PACKETS) == wanted,
        )
        for (name, _, wanted), before, after in zip(FLOWS, unfiltered, filtered, strict=True)
    ]
    table = Table("", ("flow", "kind", "arrived before", "arrived after"), rows)
    return Report(applied, [table], network.status(router, "uplink"))
