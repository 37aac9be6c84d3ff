"""The programs that are timed, loaded and not attached."""

import struct
from contextlib import ExitStack
from typing import NamedTuple

from bench.programs import open_object
from bench.workloads import Workload, attacks
from fs2kernel.kernel import libbpf, xdp_driver
from fs2kernel.lower.program import lower
from fs2kernel.rules.fields import UDP
from fs2kernel.settings import Settings


class Contender(NamedTuple):
    name: str
    fd: int


def ours(workload: Workload, settings: Settings, resources: ExitStack) -> Contender:
    loaded = resources.enter_context(xdp_driver.load_program(lower(workload.rule_set, settings)))
    return Contender(f"fs2kernel {loaded.strategy}", loaded.fd)


def one_lookup(size: int, settings: Settings, resources: ExitStack) -> Contender:
    """The yardstick, holding the IPv4 flood of that size."""
    program = resources.enter_context(open_object("one_lookup.c", settings))
    program.set_max_entries("attacks", size)
    program.load("one_lookup")
    for attack in attacks(size):
        flow = struct.pack("!IH", attack.victim, attack.source_port) + struct.pack("H", UDP)
        lengths = struct.pack("IIQ", attack.shortest, attack.longest, 0)
        libbpf.update_map(program.map_fd("attacks"), flow, lengths)
    return Contender("one lookup", program.program_fd("one_lookup"))
