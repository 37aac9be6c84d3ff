"""Send paced flows into one link, and count what comes out of another."""

import socket
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from fs2kernel.demo.namespace import Namespace
from fs2kernel.rules.packet import ETHERTYPES
from fs2kernel.traffic.description import parse_description
from fs2kernel.traffic.frames import build_frame

_SO_RCVBUFFORCE = 33
_RECEIVE_BUFFER = 32 << 20
_SETTLE_SECONDS = 0.2


class Flow(NamedTuple):
    name: str
    packet: str  # as for `explain --packet`
    wanted: bool


class Port(NamedTuple):
    namespace: Namespace
    device: str

    def open(self, ethertype: int) -> socket.socket:
        with self.namespace.entered():
            port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        port.bind((self.device, ethertype))
        return port


def measure(
    flows: Sequence[Flow], entry: Port, exit: Port, packets: int, seconds: float
) -> list[int]:
    """How many of each flow's `packets`, sent over `seconds`, arrive. Flows share one family."""
    tags = [b"flow%04d" % number for number in range(len(flows))]
    described = [parse_description(flow.packet) for flow in flows]
    frames = [build_frame(*packet, tag) for packet, tag in zip(described, tags, strict=True)]
    arrived: Counter[bytes] = Counter()

    with entry.open(0) as sender, exit.open(ETHERTYPES[described[0][0]]) as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
        receiver.setblocking(False)

        def collect() -> None:
            with suppress(BlockingIOError):
                while True:
                    arrived[receiver.recv(0xFFFF)[-len(tags[0]) :]] += 1

        start = time.monotonic()
        for sent in range(packets):
            time.sleep(max(0, start + seconds * sent / packets - time.monotonic()))
            for frame in frames:
                # A veth reports a packet that its peer dropped as a full buffer.
                with suppress(OSError):
                    sender.send(frame)
            collect()
        time.sleep(_SETTLE_SECONDS)
        collect()
    return [arrived[tag] for tag in tags]
