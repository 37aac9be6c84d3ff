"""The `table` strategy: rules into the index, and the constants that fit the program to it."""

from functools import reduce
from operator import or_
from random import Random

from fs2kernel import progress
from fs2kernel.backends.xdp import cells, key, memory
from fs2kernel.backends.xdp.cells import CellWriter, Feature
from fs2kernel.backends.xdp.cuts import Entry
from fs2kernel.backends.xdp.hits import Hits
from fs2kernel.backends.xdp.index import INDEX_DEPTH, IndexBuilder
from fs2kernel.backends.xdp.memory import Memory
from fs2kernel.backends.xdp.shapes import Shapes
from fs2kernel.backends.xdp.source import Classifier, field_set, header
from fs2kernel.errors import KernelError
from fs2kernel.lower.form import LoweredRule, Program
from fs2kernel.rules.fields import Family, Field

# The verifier walks each of these steps anew, so more of them make every load slower.
_MOST_INLINE_STEPS = 32
_MOST_BCC_STEPS = 192

_LAYOUT = {
    "KEY_WORDS": key.KEY_WORDS,
    "WORD_LANES": key.WORD_LANES,
    "WORD_FLAGS": key.WORD_FLAGS,
    "WORD_ADDRESS": key.WORD_ADDRESS,
    "WORD_FLOW_LABEL": key.WORD_FLOW_LABEL,
    "LANE_GUARDS": key.LANE_GUARDS,
    **{f"SHIFT_{field.symbol}": place.shift for field, place in key.PLACES.items()},
    "FILTER_BITS": memory.FILTER_BITS,
    "KIND_PROBE": memory.KIND_PROBE,
    "KIND_LIST": memory.KIND_LIST,
    "LIST_TARGETS": cells.LIST_TARGETS,
    "LIST_HOLDS": cells.LIST_HOLDS,
    "INDEX_DEPTH": INDEX_DEPTH,
    **{f"INDEX_{feature.name}": int(feature) for feature in Feature},
}


def table_classifier(program: Program, hits: Hits, space: Memory, random: Random) -> Classifier:
    constants: dict[str, int | str] = dict(_LAYOUT)
    # bcc cannot build the callbacks that bpf_loop() needs, so there the whole walk is inline.
    inline = _MOST_BCC_STEPS if program.settings.toolchain == "bcc" else _MOST_INLINE_STEPS
    shapes = Shapes()
    longest = 0
    for family in Family:
        indexes = {
            (number, continues): entries
            for number, view in enumerate(program.views)
            for continues, entries in enumerate(_entries(family, view.of(family), hits, shapes))
            if entries
        }
        progress.stage("Building the index")
        builder = IndexBuilder(family, shapes, random)
        chains = {place: builder.build(entries) for place, entries in indexes.items()}
        hashed = key.words_in(builder.hashed_bits)
        writer = CellWriter(space, family, hashed, random)
        for (number, continues), chain in chains.items():
            root = writer.write(chain)
            space.set_root(number, family, bool(continues), root.reference)
            longest = max(longest, root.steps)
            if continues:
                writer.features |= Feature.CONTINUES
            if root.steps > inline:
                writer.features |= Feature.LONG_WALKS
        used, compared = _fields_and_words([entry for part in indexes.values() for entry in part])
        name = f"FS_{family.name}"
        constants[f"{name}_FIELDS"] = field_set(used | key.fields_read(program.matchable(family)))
        constants[f"{name}_COMPARED"] = sum(1 << word for word in compared)
        constants[f"{name}_HASHED"] = sum(1 << word for word in hashed)
        constants[f"{name}_INDEX"] = int(writer.features)
    if longest > inline == _MOST_BCC_STEPS:
        raise KernelError(
            f"a packet could take {longest} steps in this index, and bcc's programs take {inline}",
            "use --toolchain clang",
        )
    # In a few sizes, so that the cache of objects serves many rule sets.
    constants["FS_STEPS"] = min(-(-longest // 8) * 8 or 8, inline)
    return Classifier(constants, header("index.h"))


def _entries(
    family: Family, rules: list[LoweredRule], hits: Hits, shapes: Shapes
) -> tuple[list[Entry], list[Entry]]:
    """Those of the rules that end evaluation, and those of the rules that continue."""
    entries: tuple[list[Entry], list[Entry]] = ([], [])
    for item in progress.track(rules, "Indexing rules"):
        hit = hits.by_id[item.id]
        value, mask = key.address_pattern(family, item.destination, item.source)
        for clause in item.clauses:
            shape = shapes.of_clause(clause)
            entry = Entry(hit.label, value | shape.value, mask | shape.mask, shape, hit)
            entries[item.effect.continues].append(entry)
    return entries


def _fields_and_words(entries: list[Entry]) -> tuple[set[Field], list[int]]:
    used = {check.field for shape in {entry.shape for entry in entries} for check in shape.checks}
    bits = reduce(or_, [*map(key.field_bits, used), *{entry.mask for entry in entries}], 0)
    # A cut may lengthen a prefix only to another entry's, so no other word is ever needed.
    return used, key.words_in(bits)
