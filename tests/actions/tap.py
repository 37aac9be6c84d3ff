"""A tap device, for packets whose checksum and segmentation are still to be done."""

import fcntl
import os
import struct

from bench.frames import MACS, TCP, checksum
from tests.support.router import ip

_SET_INTERFACE = 0x400454CA
_TAP_WITH_VIRTIO_HEADER = 0x0002 | 0x1000 | 0x4000
_NEEDS_CHECKSUM, _TCP4_SEGMENTS, _TCP6_SEGMENTS = 1, 1, 4


class Tap:
    def __init__(self):
        self._fd = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(
            self._fd, _SET_INTERFACE, struct.pack("16sH22x", b"tap", _TAP_WITH_VIRTIO_HEADER)
        )
        ip(f"link set tap address {MACS[:6].hex(':')} up", "address add 10.0.9.1/24 dev tap")

    def close(self):
        os.close(self._fd)

    def send_offloaded(self, frame, segment_size):
        """An untagged frame of TCP, with no options or extension headers."""
        is_ipv4 = frame[14] >> 4 == 4
        addresses, start = (frame[26:34], 34) if is_ipv4 else (frame[22:54], 54)
        partial = checksum(addresses + struct.pack("!HH", TCP, len(frame) - start)) ^ 0xFFFF
        frame = frame[: start + 16] + partial.to_bytes(2) + frame[start + 18 :]
        kind = (_TCP4_SEGMENTS if is_ipv4 else _TCP6_SEGMENTS) if segment_size else 0
        header = struct.pack("=BBHHHH", _NEEDS_CHECKSUM, kind, start + 20, segment_size, start, 16)
        os.write(self._fd, header + frame)
