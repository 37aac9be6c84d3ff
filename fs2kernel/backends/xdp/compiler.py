"""A program to C and memory, by the strategy that suits it."""

from dataclasses import dataclass
from random import Random

from fs2kernel.backends.xdp import source
from fs2kernel.backends.xdp.code import code_classifier, comparisons
from fs2kernel.backends.xdp.hits import Hit, Hits
from fs2kernel.backends.xdp.memory import Memory, power_of_two_above
from fs2kernel.backends.xdp.table import table_classifier
from fs2kernel.errors import KernelError
from fs2kernel.lower.form import Program

# Up to here `code` is no slower, and it is the easier to read.
_CODE_IS_QUICK = 64
# A BPF jump reaches this far, and clang 14 emits longer ones wrongly, without a word.
LONGEST_PROGRAM = 32767
_CODE_FITS = 2500  # a comparison takes up to about twelve instructions
_FEWEST_COUNTERS = 256


@dataclass(frozen=True, slots=True)
class Compiled:
    strategy: str
    source: str
    memory: bytes  # to be written to the program's memory before it is attached
    hits: dict[str, Hit]  # by rule id; a rule that can never match has none


def compile_c(program: Program) -> str:
    """A file that builds and filters on its own: the memory's content is part of it."""
    return compile_program(program, Random(0), standalone=True).source


def compile_program(
    program: Program, random: Random, *, mtu: int = 1500, standalone: bool = False
) -> Compiled:
    """`random` supplies the hash seeds."""
    settings, strategy = program.settings, _strategy(program)
    memory = Memory()
    hits = Hits(memory, len(program.rules), settings.burst, mtu)
    if strategy == "code":
        classifier = code_classifier(program, hits)
    else:
        classifier = table_classifier(program, hits, memory, random)
    if program.bounds_chains and classifier.constants["FS_IPV6_FIELDS"] == "0":
        # No IPv6 rule can match, but long chains are still counted.
        classifier.constants["FS_IPV6_FIELDS"] = "FIELD_DESTINATION"
    octets = bytes(memory.octets)
    constants: dict[str, int | str] = {
        "FS_ACTIONS": int(hits.actions),
        "FS_WALKS_CHAIN": int(program.bounds_chains),
        "FS_DROPS_LONG_CHAINS": int(settings.long_chains == "drop"),
        "FS_COUNTERS": power_of_two_above(hits.slots, _FEWEST_COUNTERS),
        "FS_MEMORY_SIZE": memory.size,
        "FS_MEMORY_CONTENT": source.initializer(octets) if standalone else "",
    }
    return Compiled(strategy, source.assemble(constants, classifier), octets, hits.by_id)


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
