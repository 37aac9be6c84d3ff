"""Packets from pcap and pcapng files.

dpkt decodes the headers. Its own readers are not used: they need to seek, drop a packet's
original length, and give every pcapng interface the link type of the first.
"""

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, Literal

from dpkt import UnpackError, pcap, pcapng

from fs2kernel import progress
from fs2kernel.errors import UsageError
from fs2kernel.formats.links import TO_ETHERNET

_STDIN = 0
_GZIP = b"\x1f\x8b"
_SECTION = pcapng.PCAPNG_BT_SHB.to_bytes(4)
_MAX_RECORD = 1 << 24  # far above any packet; a damaged length must not claim all memory
_PACKET_BLOCKS = {
    ("big", pcapng.PCAPNG_BT_EPB): pcapng.EnhancedPacketBlock,
    ("little", pcapng.PCAPNG_BT_EPB): pcapng.EnhancedPacketBlockLE,
    ("big", pcapng.PCAPNG_BT_PB): pcapng.PacketBlock,
    ("little", pcapng.PCAPNG_BT_PB): pcapng.PacketBlockLE,
}
_PACKET_DATA = 28  # where the packet starts in those blocks


class Capture:
    """Iterates over a file's packets as Ethernet frames; "-" is standard input.

    With `data`, the path only names it. `warnings` and `cut_short` are known at the end.
    """

    def __init__(self, path: str | os.PathLike[str], data: bytes | None = None) -> None:
        self._data = data
        self._path = os.fspath(path)
        self._name = "<stdin>" if self._path == "-" else self._path
        self._stream: Any = None
        self._shortened = 0
        self.cut_short = False
        self.warnings: list[str] = []

    def __iter__(self) -> Iterator[bytes]:
        count = 0
        try:
            with ExitStack() as stack:
                self._open(stack)
                for frame in self._frames():
                    if count % 1024 == 0:
                        progress.stage(f"Reading packets: {count:,}")
                    count += 1
                    yield frame
        except EOFError:
            self.cut_short = True
            self.warnings.append(f"{self._name}: the file is cut short after {count:,} packets")
        except (UnpackError, zlib.error, gzip.BadGzipFile):
            raise UsageError(f"{self._name}: damaged after {count:,} packets") from None
        except OSError as error:
            raise UsageError(f"{self._name}: {error.strerror}") from None
        if self._shortened:
            self.warnings.append(
                f"{self._name}: {self._shortened:,} packets were captured in part; "
                "a field that was cut off matches no rule"
            )

    def _open(self, stack: ExitStack) -> None:
        if self._data is not None:
            self._stream = io.BytesIO(self._data)
            return
        source = _STDIN if self._path == "-" else self._path
        file = stack.enter_context(io.BufferedReader(io.FileIO(source, closefd=self._path != "-")))
        zipped = file.peek(2).startswith(_GZIP)
        self._stream = stack.enter_context(gzip.GzipFile(fileobj=file)) if zipped else file

    def _frames(self) -> Iterator[bytes]:
        magic = self._stream.read(4)
        if magic == _SECTION:
            return self._pcapng_frames()
        if int.from_bytes(magic) in pcap.MAGIC_TO_PKT_HDR:
            return self._pcap_frames(magic)
        raise UsageError(
            f"{self._name}: not a pcap or pcapng file", "make one with: tcpdump -w FILE"
        )

    def _pcap_frames(self, magic: bytes) -> Iterator[bytes]:
        file_header = pcap.FileHdr if magic[0] == 0xA1 else pcap.LEFileHdr
        # The high bits of the link type describe the frame check sequence.
        link_type = file_header(magic + self._read(20)).linktype & 0xFFFF
        record_header = pcap.MAGIC_TO_PKT_HDR[int.from_bytes(magic)]
        while start := self._stream.read(1):
            record = record_header(start + self._read(record_header.__hdr_len__ - 1))
            yield self._frame(link_type, self._read(record.caplen), record.len)

    def _pcapng_frames(self) -> Iterator[bytes]:
        order: Literal["big", "little"] = "big"
        link_types: list[int] = []
        block = _SECTION
        while block:
            block += self._read(12 - len(block))
            if block.startswith(_SECTION):
                big = int.from_bytes(block[8:12]) == pcapng.BYTE_ORDER_MAGIC
                order, link_types = "big" if big else "little", []
            kind, length = int.from_bytes(block[:4], order), int.from_bytes(block[4:8], order)
            block += self._read(length - 12)
            if kind == pcapng.PCAPNG_BT_IDB:
                link_types.append(int.from_bytes(block[8:10], order))
            elif kind == pcapng.PCAPNG_BT_SPB and link_types:
                size = int.from_bytes(block[8:12], order)
                yield self._frame(link_types[0], block[12:-4][:size], size)
            elif block_type := _PACKET_BLOCKS.get((order, kind)):
                if length < block_type.__hdr_len__:
                    raise UnpackError
                header = block_type()
                header.unpack_hdr(block)
                if header.iface_id >= len(link_types):
                    raise UnpackError
                data = block[_PACKET_DATA:-4][: header.caplen]
                yield self._frame(link_types[header.iface_id], data, header.pkt_len)
            block = self._stream.read(4)

    def _read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_RECORD:
            raise UnpackError
        data: bytes = self._stream.read(size)
        if len(data) < size:
            raise EOFError
        return data

    def _frame(self, link_type: int, data: bytes, size: int) -> bytes:
        convert = TO_ETHERNET.get(link_type)
        if convert is None:
            raise UsageError(
                f"{self._name}: link type {link_type} cannot be read",
                "capture Ethernet, Linux cooked or raw IP frames",
            )
        self._shortened += size > len(data)
        return convert(data)
