"""Reads the ring that bpf/sample.h fills."""

import ctypes
import socket
import struct
import time
from contextlib import ExitStack

from fs2kernel.backends.xdp.source import SAMPLES_MAP
from fs2kernel.errors import KernelError
from fs2kernel.kernel import libbpf, xdp_attach
from fs2kernel.kernel.driver import Sample
from fs2kernel.kernel.xdp_program import open_maps
from fs2kernel.lower.form import SAMPLE_SIZE

_RECORD = struct.Struct(f"2Q3I2H{SAMPLE_SIZE}s")
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)


class RingFeed:
    def __init__(self, program_id: int) -> None:
        self._records: list[bytes] = []
        self._callback = _Callback(self._take)
        with ExitStack() as stack:
            stack.enter_context(_sole_reader(program_id))
            with xdp_attach.opened(program_id) as program_fd:
                ring_fd = open_maps(program_fd, stack)[SAMPLES_MAP]
            self._ring = libbpf.library().ring_buffer__new(ring_fd, self._callback, None, None)
            if not self._ring:
                libbpf.checked(-ctypes.get_errno(), "open the ring of samples")
            stack.callback(libbpf.library().ring_buffer__free, self._ring)
            self._resources = stack.pop_all()
        self.drain()  # what gathered while nobody was reading

    def fileno(self) -> int:
        return int(libbpf.library().ring_buffer__epoll_fd(self._ring))

    def drain(self) -> list[Sample]:
        libbpf.checked(libbpf.library().ring_buffer__consume(self._ring), "read samples")
        records, self._records = self._records, []
        boot = time.time_ns() - time.monotonic_ns()
        return [self._sample(record, boot) for record in records]

    def close(self) -> None:
        self._resources.close()

    def _take(self, _context: int, address: int, _size: int) -> int:
        self._records.append(ctypes.string_at(address, _RECORD.size))
        return 0

    def _sample(self, record: bytes, boot: int) -> Sample:
        since_boot, rule, ifindex, length, outbound, tag_type, tag, frame = _RECORD.unpack(record)
        if tag_type:
            frame, length = frame[:12] + struct.pack("!HH", tag_type, tag) + frame[12:], length + 4
        kept = frame[: min(length, SAMPLE_SIZE)]
        return Sample(f"{rule:016x}", boot + since_boot, ifindex, bool(outbound), length, kept)


def _sole_reader(program_id: int) -> socket.socket:
    """Two readers would each get some of the samples. An abstract name dies with its holder."""
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind(f"\0fs2kernel-samples-{program_id}")
    except OSError as error:
        claim.close()
        raise KernelError("another fs2kernel sample is reading these rules", "stop it") from error
    return claim
