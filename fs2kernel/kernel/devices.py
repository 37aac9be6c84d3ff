"""The interfaces and privileges of the calling thread."""

import difflib
import fcntl
import os
import socket
import struct
from collections.abc import Sequence
from pathlib import Path

from fs2kernel.errors import KernelError
from fs2kernel.kernel.driver import Device

_SIOCGIFMTU = 0x8921
_SIOCGIFHWADDR = 0x8927
_ETHERNET_TYPES = (1, 772)  # Ethernet, and loopback, which has its header
_CAP_NET_ADMIN = 12


def require_privilege() -> None:
    status = Path("/proc/thread-self/status").read_bytes()
    effective = int(status.partition(b"CapEff:")[2].split()[0], 16)
    if not effective >> _CAP_NET_ADMIN & 1:
        raise KernelError("this needs root (CAP_NET_ADMIN)", "run the same command with sudo")


def namespace_id() -> int:
    return os.stat("/proc/thread-self/ns/net").st_ino


def all_devices() -> list[Device]:
    devices = []
    for ifindex, name in socket.if_nameindex():
        try:
            (mtu,) = struct.unpack_from("i", _ask(name, _SIOCGIFMTU))
        except OSError:
            continue  # it went away since the listing
        devices.append(Device(name, ifindex, mtu))
    return devices


def named(names: Sequence[str], present: Sequence[Device]) -> list[Device]:
    by_name = {device.name: device for device in present}
    for name in names:
        if name not in by_name:
            close = difflib.get_close_matches(name, by_name, n=1)
            guess = f"did you mean {close[0]!r}? " if close else ""
            raise KernelError(f"there is no interface {name!r}", f"{guess}list them with: ip link")
    return [by_name[name] for name in dict.fromkeys(names)]


def has_ethernet_header(device: Device) -> bool:
    return struct.unpack_from("H", _ask(device.name, _SIOCGIFHWADDR))[0] in _ETHERNET_TYPES


def _ask(name: str, request: int) -> bytes:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        return fcntl.ioctl(control, request, struct.pack("16s24x", os.fsencode(name)))[16:]
