"""The program that sends packets to next hops, and its table. Both go with the hop device."""

import mmap
import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from fs2kernel.backends.xdp.source import header
from fs2kernel.kernel import clang, libbpf, links
from fs2kernel.kernel.routing import FAMILIES
from fs2kernel.kernel.tc import hooks
from fs2kernel.kernel.tc.clsact import Hook
from fs2kernel.kernel.xdp_attach import opened
from fs2kernel.lower.form import Route
from fs2kernel.lower.marks import mark_slice
from fs2kernel.rules.packet import MAX_VLAN_TAGS
from fs2kernel.settings import Settings

_PROGRAM, _PRIORITY = "fs2k_steer", 1
_TARGETS = 64  # more than the route field can name
# struct steering, and the two halves of struct target, in bpf/tc/steer.h
_HEAD, _TARGET, _MISSED = struct.Struct("=4I"), struct.Struct("=II16s"), struct.Struct("=QQ")


class Missed(NamedTuple):
    """Packets that did not go to their target."""

    unreachable: int = 0
    too_big: int = 0


def require_toolchain() -> None:
    clang.find_clang()
    libbpf.library()


def source() -> str:
    defines = f"#define MAX_VLAN_TAGS {MAX_VLAN_TAGS}\n#define TARGETS {_TARGETS}\n"
    return defines + header("kernel.h") + header("tc/steer.h")


def start(settings: Settings, copying: Sequence[Hook]) -> None:
    """Make the hop device work, and have copies made at these hooks."""
    hop = links.ensure_ifb(links.HOP)
    if hooks.attached_program(hop, True, _PRIORITY) is None:
        with libbpf.BpfObject(clang.build(source(), settings.state_dir / "cache")) as built:
            built.load(_PROGRAM)
            hooks.attach_program(hop, True, _PRIORITY, built.program_fd(_PROGRAM), _PROGRAM)
    route, policer = mark_slice(settings.mark_mask)
    with _table() as table, opened(_program_id() or 0) as fd:
        if table:
            table[: _HEAD.size] = _HEAD.pack(hop.ifindex, route.shift, route.mask, policer.mask)
        for hook in copying:
            hooks.attach_program(*hook, fd, _PROGRAM)


def set_targets(routes: Mapping[int, Route]) -> None:
    """A number whose route has no address is cleared. Unchanged targets keep their counts."""
    with _table() as table:
        if table is None:
            return
        for number, (_, address, copy) in routes.items():
            entry = bytes(_TARGET.size)
            if address:
                entry = _TARGET.pack(FAMILIES[address.version], copy, address.packed)
            at = _offset(number)
            if table[at : at + _TARGET.size] != entry:
                table[at : _offset(number + 1)] = entry + bytes(_MISSED.size)


def missed() -> dict[int, Missed]:
    """For each number that has a target."""
    with _table() as table:
        return {
            number: Missed(*_MISSED.unpack_from(table, _offset(number) + _TARGET.size))
            for number in range(_TARGETS)
            if table and _TARGET.unpack_from(table, _offset(number))[0]
        }


def _offset(number: int) -> int:
    return _HEAD.size + number * (_TARGET.size + _MISSED.size)


def _program_id() -> int | None:
    hop = links.our_ifb(links.HOP)
    return hooks.attached_program(hop, True, _PRIORITY) if hop else None


@contextmanager
def _table() -> Iterator[mmap.mmap | None]:
    program_id = _program_id()
    if program_id is None:
        yield None
        return
    with opened(program_id) as fd:
        map_fd = libbpf.open_map(libbpf.program_info(fd).map_ids[0])
    try:
        with libbpf.map_memory(map_fd) as table:
            yield table
    finally:
        os.close(map_fd)
