"""A router matches APN IDs, and builds new ones from the parts that several sub-groups supply."""

from fs2kernel import progress
from fs2kernel.demo.flows import Flow, measure
from fs2kernel.demo.network import Network
from fs2kernel.demo.report import Report, Row, Table
from fs2kernel.formats.text_writer import apn_id_text
from fs2kernel.rules import fields
from fs2kernel.rules.packet import parse_frame
from fs2kernel.traffic.description import described_frame

RULES = "apn.rules"
PACKETS = 100
SERVER = "2001:db8:2::10"
INTRODUCTION = f"""\
client --> uplink [router] --> server {SERVER}
In {RULES}, three sub-groups of group 1 each give application 0x300a a part of a new ID.
An ordinary rule sets DSCP 10 on what no group matched. Each flow sends {PACKETS} packets."""

# The name, what sets the packet apart, and the ID and DSCP that it should arrive with.
FLOWS = (
    ("All three parts", "apn-id 0x300a0c08", ("0x51512233", 0)),
    ("Another user", "apn-id 0x300a0d08", ("0x51510033", 0)),
    ("Another application", "apn-id 0x300b0c08", ("0x300b0c08", 10)),
    ("A call", "port 5060", ("0x70010000", 0)),
    ("Other traffic", "port 443", ("none", 10)),
)
_GAP = 0.002


def run(network: Network) -> Report:
    router = network.router()
    router.sysctl("net.ipv6.conf.default.disable_ipv6", 0)
    router.sysctl("net.ipv6.conf.all.forwarding", 1)
    client = network.edge(router, "uplink", "2001:db8:1::1/64", "2001:db8:1::7")
    server = network.edge(router, "lan", "2001:db8:2::1/64", SERVER)
    flows = [Flow(client, f"udp [2001:db8:1::7]:4000 > {SERVER} {words}") for _, words, _ in FLOWS]

    applied = network.apply(router, RULES, "uplink")
    progress.stage("Sending traffic")
    traffic = measure(flows, [server], range(PACKETS), _GAP)
    rows = []
    for (name, _, intended), flow in zip(FLOWS, flows, strict=True):
        sent_with, _ = _marks(described_frame(flow.packet))
        seen = [_marks(frame) for frame in traffic.frames[flow, server]]
        for marks in sorted(set(seen)) or [("-", 0)]:
            cells = (name, sent_with, *marks, seen.count(marks))
            rows.append(Row(cells, seen == [intended] * PACKETS))
    table = Table("", ("flow", "ID sent", "ID arrived", "DSCP", "packets"), rows)
    return Report(applied, [table], network.status(router, "uplink"))


def _marks(frame: bytes) -> tuple[str, int]:
    if (packet := parse_frame(frame)) is None:
        return "not IP", 0
    apn = packet.apn
    return apn_id_text(apn.value, apn.size) if apn else "none", packet.values[fields.DSCP]
