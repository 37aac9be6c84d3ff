"""A router copies both directions of some subscribers' flows to an inspection device."""

from fs2kernel import progress
from fs2kernel.demo.flows import both_ways, measure
from fs2kernel.demo.network import Network
from fs2kernel.demo.report import Report, Row, Table

RULES = "sampling.rules"
PACKETS = 100
INTRODUCTION = f"""\
subscribers <--> [router] <--> internet, and copies go to an inspector
{RULES} picks the addresses of 198.51.100.0/24 that end in binary 101.
Each subscriber sends {PACKETS} packets, and is sent as many."""

# Whether each is to be picked. The last has the right bits, in another subnet.
SUBSCRIBERS = {
    "198.51.100.1": False,
    "198.51.100.4": False,
    "198.51.100.5": True,
    "198.51.100.7": False,
    "198.51.100.13": True,
    "198.51.100.14": False,
    "198.51.100.245": True,
    "192.0.2.5": False,
}
_GAP = 0.002


def run(network: Network) -> Report:
    router = network.router()
    inside = network.edge(router, "lan", "10.1.0.1/24", "10.1.0.2", "default")
    outside = network.edge(router, "uplink", "10.2.0.1/24", "10.2.0.2", "203.0.113.0/24")
    inspector = network.edge(router, "inspector", "10.0.0.1/24", "10.0.0.2")
    sessions = {address: both_ways(address, inside, outside) for address in SUBSCRIBERS}

    applied = network.apply(router, RULES, "lan", "uplink")
    progress.stage("Sending traffic both ways")
    flows = [flow for session in sessions.values() for flow in session]
    traffic = measure(flows, [inside, outside, inspector], range(PACKETS), _GAP)
    rows = []
    for address, (out, back) in sessions.items():
        arrived = traffic.arrived(out, outside), traffic.arrived(back, inside)
        copied = traffic.arrived(out, inspector), traffic.arrived(back, inspector)
        right = set(arrived) == {PACKETS} and set(copied) == {PACKETS * SUBSCRIBERS[address]}
        rows.append(Row((address, *arrived, *copied), right))
    headers = ("subscriber", "arrived out", "arrived back", "copied out", "copied back")
    return Report(applied, [Table("", headers, rows)], network.status(router, "lan"))
