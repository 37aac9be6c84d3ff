"""Reads a load's samples from nflog. The constants are of linux/netfilter/nfnetlink_log.h."""

import errno
import secrets
import socket
import struct
import time
from contextlib import suppress
from pathlib import Path

from fs2kernel.backends.nft.steps import SAMPLE_PREFIX
from fs2kernel.errors import KernelError
from fs2kernel.kernel import nft_netlink
from fs2kernel.kernel.driver import Sample
from fs2kernel.kernel.nft_netlink import text
from fs2kernel.kernel.rtnetlink import Attributes, attribute
from fs2kernel.lower.form import SAMPLE_SIZE
from fs2kernel.rules.fields import Family
from fs2kernel.rules.packet import ETHERTYPES, HEADER_SIZE, VLAN_ETHERTYPES

_PACKET, _CONFIGURE = 0x400, 0x401
_ACKNOWLEDGED_REQUEST = 0x5
_COMMAND, _BIND = 1, b"\1"
_PACKET_HEADER, _TIME, _IN_DEVICE, _OUT_DEVICE, _PAYLOAD, _PREFIX = 1, 3, 4, 5, 9, 10
_VLAN, _LINK_HEADER = 20, 21
_VLAN_PROTOCOL, _VLAN_CONTROL = 1, 2
_EGRESS = 1
_SO_RCVBUFFORCE, _BUFFER = 33, 1 << 23
_ADDRESSES, _ETHERNET_HEADER = 12, 14
# People number their own groups from 0.
_GROUPS = range(0x8000, 0xFFFF)


def free_group() -> int:
    """One that nobody listens to."""
    taken = set()
    with suppress(OSError):
        listeners = Path("/proc/thread-self/net/netfilter/nfnetlink_log").read_text()
        taken = {int(line.split()[0]) for line in listeners.splitlines()}
    return secrets.choice([group for group in _GROUPS if group not in taken])


class Feed:
    def __init__(self, group: int) -> None:
        self._link = nft_netlink.connect()
        try:
            with suppress(PermissionError):
                self._link.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
            self._bind(group)
        except OSError as error:
            self.close()
            if error.errno in (errno.EPERM, errno.EBUSY):
                raise KernelError(
                    f"another program reads these samples (nflog group {group}), and nftables "
                    "allows one reader",
                    "stop the other `fs2kernel sample`",
                ) from error
            raise KernelError(f"cannot read nflog group {group}: {error.strerror}") from error
        self._link.setblocking(False)

    def fileno(self) -> int:
        return self._link.fileno()

    def drain(self) -> list[Sample]:
        samples: list[Sample] = []
        while True:
            try:
                data = self._link.recv(1 << 16)
            except BlockingIOError:
                return samples
            except OSError as error:
                if error.errno == errno.ENOBUFS:
                    continue  # the reader fell behind, and some samples are lost
                raise KernelError(f"cannot read samples: {error.strerror}") from error
            for kind, _, payload in nft_netlink.messages(data):
                if kind == _PACKET and (sample := _sample(Attributes(payload[4:]))):
                    samples.append(sample)

    def close(self) -> None:
        self._link.close()

    def _bind(self, group: int) -> None:
        bind = attribute(_COMMAND, _BIND)
        self._link.send(nft_netlink.request(_CONFIGURE, _ACKNOWLEDGED_REQUEST, 0, group, bind))
        while True:
            for kind, _, payload in nft_netlink.messages(self._link.recv(1 << 16)):
                if kind in nft_netlink.ENDINGS:
                    nft_netlink.raise_error(payload)
                    return


def _sample(found: dict[int, bytes]) -> Sample | None:
    prefix = text(found.get(_PREFIX, b""))
    if not prefix.startswith(SAMPLE_PREFIX):
        return None
    protocol, outbound = found[_PACKET_HEADER][:2], found[_PACKET_HEADER][2] == _EGRESS
    payload, link_header = found.get(_PAYLOAD, b""), found.get(_LINK_HEADER, b"")
    if len(link_header) < _ETHERNET_HEADER:  # a tunnel, say
        frame = bytes(_ADDRESSES) + protocol + payload[len(link_header) if outbound else 0 :]
    else:
        frame = payload if outbound else link_header + payload
    if tag := Attributes(found.get(_VLAN, b"")):
        frame = frame[:_ADDRESSES] + tag[_VLAN_PROTOCOL] + tag[_VLAN_CONTROL] + frame[_ADDRESSES:]
    length = len(frame) if len(payload) < SAMPLE_SIZE else max(len(frame), _stated_length(frame))
    when = time.time_ns()
    if _TIME in found and not outbound:  # an outbound packet's is its time to be sent
        seconds, microseconds = struct.unpack("!QQ", found[_TIME])
        when = seconds * 10**9 + microseconds * 1000
    ifindex = int.from_bytes(found.get(_OUT_DEVICE if outbound else _IN_DEVICE, b""))
    rule_id = prefix.removeprefix(SAMPLE_PREFIX)
    return Sample(rule_id, when, ifindex, outbound, length, frame[:SAMPLE_SIZE])


def _stated_length(frame: bytes) -> int:
    """By the IP header: nflog does not say how long a frame was before it was cut."""
    at = _ETHERNET_HEADER
    while (ethertype := int.from_bytes(frame[at - 2 : at])) in VLAN_ETHERTYPES:
        at += 4
    if ethertype == ETHERTYPES[Family.IPV4]:
        return at + int.from_bytes(frame[at + 2 : at + 4])
    return at + HEADER_SIZE[Family.IPV6] + int.from_bytes(frame[at + 4 : at + 6])
