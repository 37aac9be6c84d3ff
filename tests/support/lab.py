"""Real frames through the real kernel. One lane is

    send0 ══ in0 (the rules) ── nft fwd ──► out0 ══ tap0

A packet socket on `in0` would see frames before nftables does, so the lab's own chain, which
runs last, forwards what is left to a second veth pair. A frame that nftables sends on the
detour to tc comes back past that chain, so it is seen on the detour's device, behind its filters.
"""

import socket
import struct
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

from bench.frames import ethernet
from bench.namespace import one_cpu
from fs2kernel.kernel.links import DETOUR

_ETH_P_ALL = 3
_SOL_PACKET, _PACKET_AUXDATA, _SO_RCVBUFFORCE = 263, 8, 33
_AUXDATA = struct.Struct("IIIHHHH")
_VLAN_VALID = 0x10
# No rule can match a frame that is not IP, and frames sent from one CPU stay in order: when
# this one is out, all before it have had their verdict.
_SENTINEL = ethernet(bytes(46), 0x88B5)
# Under the 256 slots of the ring that veth uses for XDP.
_BATCH = 128


def run(*command, stdin=None):
    """The output of a command that must succeed."""
    done = subprocess.run(command, input=stdin, text=True, capture_output=True, timeout=120)
    assert done.returncode == 0, f"{' '.join(command)}: {done.stderr}"
    return done.stdout


def _tap_on(device):
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    tap.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
    tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 23)
    tap.bind((device, _ETH_P_ALL))
    return tap


def _receive(tap):
    frame, ancillary, _, _ = tap.recvmsg(1 << 16, socket.CMSG_SPACE(_AUXDATA.size))
    status, *_, tci, tpid = _AUXDATA.unpack(ancillary[0][2])
    if status & _VLAN_VALID:  # the kernel keeps the outer tag beside the frame
        return frame[:12] + struct.pack("!HH", tpid, tci) + frame[12:]
    return frame


@contextmanager
def _detour_tap():
    """The device is there only while some rules need it."""
    if DETOUR not in {name for _, name in socket.if_nameindex()}:
        yield None
        return
    with _tap_on(DETOUR) as tap:
        tap.setblocking(False)
        yield tap


class Lane:
    def __init__(self, number):
        self.device = f"in{number}"
        sender, out, tap = (f"{role}{number}" for role in ("send", "out", "tap"))
        links = [f"link add {sender} type veth peer name {self.device}"]
        links += [f"link add {out} type veth peer name {tap}"]
        links += [f"link set {name} up" for name in (self.device, sender, tap, out)]
        run("ip", "-batch", "-", stdin="\n".join(links))
        chain = f"type filter hook ingress device {self.device} priority 1000000; fwd to {out};"
        run("nft", "-f", "-", stdin=f"table netdev lab {{ chain {tap} {{ {chain} }}; }}\n")
        self._sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._sender.bind((sender, 0))
        self._tap = _tap_on(tap)
        self._serial = 0
        self._await_carrier()

    def close(self):
        self._sender.close()
        self._tap.close()

    def send(self, frames):
        frames = list(frames)
        self._tap.settimeout(10)
        with one_cpu(), _detour_tap() as detour:
            batches = (frames[at : at + _BATCH] for at in range(0, len(frames), _BATCH))
            return [out for batch in batches for out in self._exchange(batch, detour)]

    def _await_carrier(self):
        # A link that has just come up drops frames until the kernel has started its queue.
        self._tap.settimeout(0.02)
        for _ in range(250):
            try:
                self._exchange([])
                return
            except TimeoutError:
                continue
        raise TimeoutError(f"no frame gets through {self.device}")

    def _exchange(self, frames, detour=None):
        # The source MAC carries a serial number on the way, and is put back afterwards.
        marks = [(0x02 << 40 | self._serial + n).to_bytes(6) for n in range(len(frames) + 1)]
        self._serial += len(marks)
        for frame, mark in zip([*frames, _SENTINEL], marks, strict=True):
            self._sender.send(frame[:6] + mark + frame[12:])
        arrived = {}
        for out in self._arrivals(marks[-1], detour):
            assert out[6:12] not in arrived, f"a frame came out twice: {out.hex()}"
            arrived[out[6:12]] = out
        return [
            out[:6] + frame[6:12] + out[12:] if (out := arrived.get(mark)) else None
            for frame, mark in zip(frames, marks, strict=False)
        ]

    def _arrivals(self, last_mark, detour):
        while (out := _receive(self._tap))[6:12] != last_mark:
            yield out
        with suppress(BlockingIOError):
            while detour:
                yield _receive(detour)


class Lab:
    """Make it inside a fresh namespace. Rules go on `device`, or on those from `add_device`."""

    def __init__(self):
        # Or each link would send neighbour discovery, which rules would count.
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        self._lanes = {}
        self.device = self.add_device()

    def add_device(self):
        lane = Lane(len(self._lanes))
        self._lanes[lane.device] = lane
        return lane.device

    def send(self, frames, device=None):
        """For each frame: the bytes that got past the device's rules, or None."""
        return self._lanes[device or self.device].send(frames)

    def passes(self, frames, device=None):
        return [out is not None for out in self.send(frames, device)]

    def close(self):
        for lane in self._lanes.values():
            lane.close()
