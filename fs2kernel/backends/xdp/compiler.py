"""A program to C and memory, by the strategy that suits it."""

import socket
from dataclasses import dataclass
from random import Random

from fs2kernel.backends.xdp import source
from fs2kernel.backends.xdp.code import code_classifier, comparisons
from fs2kernel.backends.xdp.hits import Action, Hit, Hits
from fs2kernel.backends.xdp.memory import SLACK, Memory, power_of_two_above
from fs2kernel.backends.xdp.source import TC_PROGRAMS
from fs2kernel.backends.xdp.table import table_classifier
from fs2kernel.errors import KernelError
from fs2kernel.lower.form import Program
from fs2kernel.lower.marks import mark_slice

# Up to here `code` is no slower, and it is the easier to read.
_CODE_IS_QUICK = 64
# A BPF jump reaches this far, and clang 14 emits longer ones wrongly, without a word.
LONGEST_PROGRAM = 32767
_CODE_FITS = 2500  # a comparison takes up to about twelve instructions
_FEWEST_COUNTERS = 256
_RING_SIZE, _UNUSED_RING_SIZE = 1 << 20, 1 << 16


@dataclass(frozen=True, slots=True)
class Compiled:
    strategy: str
    source: str
    memory: bytes  # to be written to the program's memory before it is attached
    hits: dict[str, Hit]  # by rule id; a rule that can never match has none
    tc_programs: tuple[str, ...]  # those that the source has beside the XDP program
    samples: bool
    # In octets, for a toolchain that cannot make the maps from the source.
    memory_size: int
    counters_size: int  # for each CPU
    ring_size: int


def compile_c(program: Program) -> str:
    """A file that builds and filters on its own: the memory's content is part of it."""
    return compile_program(program, Random(0), standalone=True).source


def compile_program(
    program: Program,
    random: Random,
    *,
    mtu: int = 1500,
    standalone: bool = False,
    metadata: bool = True,
) -> Compiled:
    """`random` supplies the hash seeds. `metadata` says that the kernel has XDP's data_meta."""
    settings, strategy = program.settings, _strategy(program)
    memory = Memory(len(program.views))
    hits = Hits(program, memory, mtu)
    if strategy == "code":
        classifier = code_classifier(program, hits)
    else:
        classifier = table_classifier(program, hits, memory, random)
    if program.bounds_chains and classifier.constants["FS_IPV6_FIELDS"] == "0":
        # No IPv6 rule can match, but long chains are still counted.
        classifier.constants["FS_IPV6_FIELDS"] = "FIELD_DESTINATION"
    octets, marks, actions = bytes(memory.octets), mark_slice(settings.mark_mask), hits.actions
    outbound, samples = any(view.outbound for view in program.views), Action.SAMPLE in actions
    groups = {item.rule.actions.group for item in program.rules}
    notes = bool(actions & (Action.POLICER | Action.ROUTE | Action.APN))
    in_tc = (TC_PROGRAMS[False],) * notes + (TC_PROGRAMS[True],) * outbound
    counters = power_of_two_above(hits.slots, _FEWEST_COUNTERS)
    ring_size = _RING_SIZE if samples else _UNUSED_RING_SIZE
    constants: dict[str, int | str] = {
        "FS_ACTIONS": int(actions),
        "FS_SEVERAL_HITS": int(Action.CONTINUE in actions or len(groups) > 1),
        **_apn_constants(program),
        "FS_WALKS_CHAIN": int(program.bounds_chains),
        "FS_BOUNDS_CHAINS(view)": _bounding_views(program),
        "FS_DROPS_LONG_CHAINS": int(settings.long_chains == "drop"),
        "FS_LEAVES_NOTES": int(notes),
        "FS_HAS_METADATA": int(metadata),
        "FS_OUTBOUND": int(outbound),
        "FS_VIEWS": memory.views,
        "FS_VIEW_OF(ifindex, outbound)": _view_expression(program),
        "FS_POLICER_MASK": f"{marks.policer.mask:#x}U",
        "FS_ROUTE_MASK": f"{marks.route.mask:#x}U",
        "FS_COUNTERS": counters,
        "FS_RING_SIZE": ring_size,
        "FS_MEMORY_SIZE": memory.size,
        "FS_MEMORY_CONTENT": source.initializer(octets) if standalone else "",
    }
    text = source.assemble(constants, classifier)
    sizes = (memory.size + SLACK, counters * 16, ring_size)
    return Compiled(strategy, text, octets, hits.by_id, in_tc, samples, *sizes)


def _apn_constants(program: Program) -> dict[str, int | str]:
    points, plan = program.settings.code_points, program.apn
    masks = [field.mask for field in (plan.form_field, *plan.part_fields)] if plan else []
    return {
        "FS_APN_OPTION": points.apn_option,
        "FS_APN_TLV": points.apn_srh_tlv,
        "FS_APN_SIZE_OF(key)": _table_expression(points.apn_id_sizes),
        "FS_APN_GENERATION": plan.generation if plan else 0,
        "FS_APN_FIELDS": len(masks),
        "FS_APN_FIELD_MASK(key)": _table_expression(dict(enumerate(masks))),
    }


def _table_expression(table: dict[int, int]) -> str:
    return f"({''.join(f'(key) == {key} ? {value:#x} : ' for key, value in table.items())}0)"


def _bounding_views(program: Program) -> str:
    others = [number for number, view in enumerate(program.views) if not view.bounds_chains]
    return f"({' && '.join(f'(view) != {number}' for number in others) or 1})"


def _view_expression(program: Program) -> str:
    cases = [
        f"{'' if port.outbound else '!'}(outbound) && (ifindex) == {_ifindex(port.device)} "
        f"? {number} : "
        for number, view in enumerate(program.views[1:], 1)
        for port in view.ports
    ]
    return f"({''.join(cases)}0)"


def _ifindex(device: str) -> int:
    try:
        return socket.if_nametoindex(device)
    except OSError:
        problem = f"there is no interface {device!r}, and scoped rules need its index"
        raise KernelError(problem, "compile on the machine that will filter") from None


def _strategy(program: Program) -> str:
    wanted = program.settings.strategy
    if wanted == "table" or (wanted == "auto" and len(program.rules) > _CODE_IS_QUICK):
        return "table"
    length = comparisons(program)
    if wanted == "code" and length > _CODE_FITS:
        raise KernelError(
            f"these rules need {length} comparisons, and the code strategy holds {_CODE_FITS}",
            "use --strategy table",
        )
    return "code" if wanted == "code" or length <= _CODE_IS_QUICK else "table"
