"""The TCP connections in a capture, with each direction's octets put back in order."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from fs2kernel.rules.fields import Family
from fs2kernel.rules.packet import parse_frame

_TCP = 6
_IPV6_OPTION_HEADERS = (0, 43, 60)
_FRAGMENTED = 0x3FFF
_HEADER = struct.Struct("!HHI4xBB6x")  # ports, sequence number, header length, flags
_FIN, _SYN, _RST, _ACK = 0x01, 0x02, 0x04, 0x10
_HALF = 1 << 31

End = tuple[bytes, int]  # address and port


class Piece(NamedTuple):
    packet: int  # the number of the one by which it and all before it had come
    missing: int  # octets before it that were not captured
    data: bytes
    closes: bool


@dataclass(slots=True, eq=False)
class Flow:
    """One direction of a connection."""

    source: End
    destination: End
    start: int | None = None  # known if the SYN was captured
    reset_at: int | None = None
    _last: int | None = None
    _segments: list[tuple[int, int, bytes, bool]] = field(default_factory=list)

    def add(self, packet: int, sequence: int, flags: int, data: bytes) -> None:
        if flags & _RST:
            self.reset_at = self.reset_at or packet
            return
        last = sequence if self._last is None else self._last
        position = self._last = last + (sequence - last + _HALF) % (2 * _HALF) - _HALF
        if flags & _SYN:
            position = self.start = position + 1
        self._segments.append((position, packet, data, bool(flags & _FIN)))

    def starts_anew(self, sequence: int) -> bool:
        """Whether a SYN with this number belongs to a later connection on the same ports."""
        if self.start is None:
            return any(data for _, _, data, _ in self._segments)
        return (self.start - 1 - sequence) % (2 * _HALF) != 0

    def pieces(self) -> Iterator[Piece]:
        reached, latest = self.start, 0
        for position, packet, data, closes in sorted(self._segments):
            if reached is None:
                reached = position
            missing, fresh = max(position - reached, 0), data[max(reached - position, 0) :]
            # A FIN that was not captured leaves later empty segments one ahead.
            if fresh or closes or missing > 1:
                latest, reached = max(latest, packet), reached + missing + len(fresh)
                yield Piece(latest, missing, fresh, closes)
                if closes:
                    return


def connections(frames: Iterable[bytes]) -> list[tuple[Flow, Flow]]:
    found: list[tuple[Flow, Flow]] = []
    flows: dict[tuple[End, End], Flow] = {}
    for packet, frame in enumerate(frames, 1):
        addresses, segment = _segment(frame)
        if len(segment) < _HEADER.size:
            continue
        source_port, port, sequence, words, flags = _HEADER.unpack_from(segment)
        half = len(addresses) // 2
        source, destination = (addresses[:half], source_port), (addresses[half:], port)
        flow = flows.get((source, destination))
        if flow is None or (flags & (_SYN | _ACK) == _SYN and flow.starts_anew(sequence)):
            back = flows[destination, source] = Flow(destination, source)
            flow = flows[source, destination] = Flow(source, destination)
            found.append((flow, back))
        flow.add(packet, sequence, flags, segment[(words >> 4) * 4 :])
    return found


def _segment(frame: bytes) -> tuple[bytes, bytes]:
    """Both addresses and the TCP segment; nothing for other packets, or for fragments."""
    if packet := parse_frame(frame):
        ip = frame[packet.network_offset :]
        # With segmentation offload, the IP length may be 0.
        if packet.family is Family.IPV4:
            if ip[9] == _TCP and not int.from_bytes(ip[6:8]) & _FRAGMENTED:
                return ip[12:20], ip[(ip[0] & 15) * 4 : int.from_bytes(ip[2:4]) or None]
        else:
            kind, rest = ip[6], ip[40:][: int.from_bytes(ip[4:6]) or None]
            while kind in _IPV6_OPTION_HEADERS and len(rest) >= 8:
                kind, rest = rest[0], rest[8 + rest[1] * 8 :]
            if kind == _TCP:
                return ip[8:40], rest
    return b"", b""
