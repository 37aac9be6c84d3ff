"""ORed address patterns, so that a packet meets a rule once however many of them hold.

A rule's only choice becomes disjoint alternatives, which the index can tell apart. Where its
patterns overlap too much for that, or there are two choices, each is worked out into a bit.
"""

from typing import NamedTuple

from fs2kernel.backends.nft.matches import address_key, address_test
from fs2kernel.backends.nft.state import Bits, clear, fill
from fs2kernel.backends.nft.table import rule
from fs2kernel.lower.bitwise import overlap
from fs2kernel.lower.form import LoweredRule, Pattern
from fs2kernel.rules import fields
from fs2kernel.rules.fields import Family, Field

# The kernel bounds the length of a rule.
_MOST_EXCLUDED = 3


class Alternative(NamedTuple):
    destination: Pattern
    source: Pattern
    guards: str = ""
    prelude: tuple[str, ...] = ()  # nft rules that set the bits which the guards read


def bits_needed(item: LoweredRule) -> int:
    return len(item.choices) if item.choices and not _disjoint(item) else 0


def alternatives(item: LoweredRule, chosen: Bits) -> list[Alternative]:
    if not item.choices:
        return [Alternative(item.destination, item.source)]
    if found := _disjoint(item):
        return found
    bits = chosen.part(0, len(item.choices))
    tests = [
        rule(address_test(item.rule.family, choice.field, *pattern), fill(bits.part(number, 1)))
        for number, choice in enumerate(item.choices)
        for pattern in choice.patterns
    ]
    held = bits.equals((1 << bits.width) - 1)
    return [Alternative(item.destination, item.source, held, (clear(bits), *tests))]


def _disjoint(item: LoweredRule) -> list[Alternative]:
    """Each pattern, less the earlier ones that it overlaps. Empty if that will not do."""
    if len(item.choices) > 1:
        return []
    field, patterns = item.choices[0]
    found = []
    for at, pattern in enumerate(patterns):
        excluded = [earlier for earlier in patterns[:at] if overlap(earlier, pattern)]
        if len(excluded) > _MOST_EXCLUDED:
            return []
        guards = rule(*[_fails(item.rule.family, field, earlier) for earlier in excluded])
        if field is fields.DESTINATION:
            found.append(Alternative(pattern, item.source, guards))
        else:
            found.append(Alternative(item.destination, pattern, guards))
    return found


def _fails(family: Family, field: Field, pattern: Pattern) -> str:
    key, shift = address_key(family, field, pattern.mask)
    return f"{key.masked} != {pattern.value >> shift:#x}"
