"""The program's memory as it is built: cells of one cache line (see bpf/memory.h).

A reference is a cell's number, then its kind, then eight filter bits that only a hash slot uses.
"""

import struct

from fs2kernel.errors import KernelError
from fs2kernel.rules.fields import Family

CELL_SIZE = 64
FILTER_BITS = 8
KIND_PROBE = 1 << FILTER_BITS
KIND_LIST = 2 << FILTER_BITS
KIND_PHASE = 3 << FILTER_BITS
REFERENCE_SHIFT = FILTER_BITS + 2
_MAX_SIZE = CELL_SIZE << (32 - REFERENCE_SHIFT)
_SMALLEST = 4096
_ROOTS = CELL_SIZE + 8  # in struct header
SLACK = 4 * CELL_SIZE  # behind the last cell, where the verifier thinks a record could end


def offset_of(reference: int) -> int:
    return (reference >> REFERENCE_SHIFT) * CELL_SIZE


def power_of_two_above(number: int, least: int) -> int:
    return max(least, 1 << (number - 1).bit_length())


class Memory:
    def __init__(self, views: int) -> None:
        self.views = power_of_two_above(views, 1)
        self.octets = bytearray()
        self.add(bytes(_ROOTS + 8 * self.views))

    def add(self, record: bytes) -> int:
        """Append a record, padded to whole cells, and return its reference."""
        start = len(self.octets)
        if start + len(record) > _MAX_SIZE:
            raise KernelError(f"the XDP index outgrows {_MAX_SIZE >> 20} MB", "use fewer rules")
        self.octets += record
        if len(record) % CELL_SIZE:
            self.octets += bytes(-len(record) % CELL_SIZE)
        return start // CELL_SIZE << REFERENCE_SHIFT

    def set_root(self, view: int, family: Family, reference: int) -> None:
        offset = _ROOTS + view * 8 + (family - 1) * 4
        struct.pack_into("I", self.octets, offset, reference)

    @property
    def size(self) -> int:
        """A power of two, so that a mask proves every access to the verifier."""
        return power_of_two_above(len(self.octets), _SMALLEST)
