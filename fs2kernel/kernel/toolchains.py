"""Two ways from generated C to programs in the kernel: clang with libbpf, and bcc."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fs2kernel import progress
from fs2kernel.backends.xdp.compiler import LONGEST_PROGRAM, Compiled
from fs2kernel.backends.xdp.source import COUNTERS_MAP, PROGRAM_NAME, SAMPLES_MAP
from fs2kernel.errors import KernelError
from fs2kernel.kernel import bcc, clang, libbpf
from fs2kernel.settings import Settings

MEMORY_MAP = "fs2k.bss"  # as libbpf names the global variables

_ARRAY, _RING, _MAPPABLE = 2, 27, 1 << 10


class Programs(NamedTuple):
    """Open until the stack that they were made on closes."""

    fds: dict[str, int]  # by name
    maps: list[int]


def named(settings: Settings) -> Callable[[Compiled, ExitStack], Programs]:
    """Raises at once if the toolchain is not installed."""
    if settings.toolchain == "bcc":
        bcc.require()
        return _with_bcc
    clang.find_clang()
    return partial(_with_clang, settings.state_dir / "cache")


def _counter_lanes() -> int:
    return libbpf.possible_cpus() + 1


def _check_length(instructions: int) -> None:
    if instructions > LONGEST_PROGRAM:
        raise KernelError("the generated program is too long", "use --strategy table")


def _with_clang(cache: Path, compiled: Compiled, stack: ExitStack) -> Programs:
    built = stack.enter_context(libbpf.BpfObject(clang.build(compiled.source, cache)))
    names = [PROGRAM_NAME, *compiled.tc_programs]
    for name in names:
        _check_length(built.instruction_count(name))
    built.set_max_entries(COUNTERS_MAP, _counter_lanes())
    progress.stage("Loading the program")
    built.load(*names)
    return Programs(
        {name: built.program_fd(name) for name in names},
        [built.map_fd(name) for name in (MEMORY_MAP, COUNTERS_MAP, SAMPLES_MAP)],
    )


def _with_bcc(compiled: Compiled, stack: ExitStack) -> Programs:
    maps = {
        "MEMORY": (MEMORY_MAP, _ARRAY, (4, compiled.memory_size, 1), _MAPPABLE),
        "COUNTERS": (
            COUNTERS_MAP,
            _ARRAY,
            (4, compiled.counters_size, _counter_lanes()),
            _MAPPABLE,
        ),
        "SAMPLES": (SAMPLES_MAP, _RING, (0, 0, compiled.ring_size), 0),
    }
    fds = {}
    for symbol, definition in maps.items():
        fds[f"FS_{symbol}_FD"] = fd = libbpf.create_map(*definition)
        stack.callback(os.close, fd)
    progress.stage("Running bcc")
    module = stack.enter_context(bcc.Module(compiled.source, {"FS_BCC": 1, **fds}))
    programs = {}
    for name in (PROGRAM_NAME, *compiled.tc_programs):
        _check_length(module.instruction_count(name))
        programs[name] = module.load(name, in_tc=name != PROGRAM_NAME)
    return Programs(programs, list(fds.values()))
