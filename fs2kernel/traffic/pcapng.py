"""Sampled packets as pcapng. dpkt's writer is not used: it cannot keep a packet's true length."""

import os
import struct
from collections.abc import Iterable, Iterator

from dpkt import pcap, pcapng

from fs2kernel.kernel.sampling import SampledPacket
from fs2kernel.lower.form import SAMPLE_SIZE

_NANOSECONDS = bytes([9])
_PACKET_FLAGS = 2
_INBOUND, _OUTBOUND = 1, 2
_LONGEST_OPTION = 0xFFFF


def capture_of(packets: Iterable[SampledPacket]) -> Iterator[bytes]:
    """The file in pieces. It is whole after each: the header, then a piece for each packet."""
    section = struct.pack("<IHHq", pcapng.BYTE_ORDER_MAGIC, 1, 0, -1)
    yield _block(pcapng.PCAPNG_BT_SHB, section, {pcapng.PCAPNG_OPT_SHB_USERAPPL: b"fs2kernel"})
    numbers: dict[str, int] = {}
    for packet in packets:
        introduction = b"" if packet.device in numbers else _interface(packet.device)
        yield introduction + _packet(packet, numbers.setdefault(packet.device, len(numbers)))


def _interface(name: str) -> bytes:
    options = {
        pcapng.PCAPNG_OPT_IF_NAME: os.fsencode(name),
        pcapng.PCAPNG_OPT_IF_TSRESOL: _NANOSECONDS,
    }
    return _block(pcapng.PCAPNG_BT_IDB, struct.pack("<H2xI", pcap.DLT_EN10MB, SAMPLE_SIZE), options)


def _packet(packet: SampledPacket, interface: int) -> bytes:
    sample = packet.sample
    time = divmod(sample.time_ns, 1 << 32)
    head = struct.pack("<5I", interface, *time, len(sample.frame), sample.length)
    options = {
        pcapng.PCAPNG_OPT_COMMENT: f"rule {sample.rule_id}: {packet.rule_text}".encode(),
        _PACKET_FLAGS: struct.pack("<I", _OUTBOUND if sample.outbound else _INBOUND),
    }
    return _block(pcapng.PCAPNG_BT_EPB, head + _padded(sample.frame), options)


def _block(kind: int, body: bytes, options: dict[int, bytes]) -> bytes:
    for code, whole in {**options, pcapng.PCAPNG_OPT_ENDOFOPT: b""}.items():
        value = whole[:_LONGEST_OPTION]
        body += struct.pack("<HH", code, len(value)) + _padded(value)
    length = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + length + body + length


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)
