"""The words of rule text that only a version 2 NLRI can carry: order, chain and optional."""

import re

from fs2kernel.errors import RuleError
from fs2kernel.formats import names
from fs2kernel.formats.words import nearest, parse_number, quoted
from fs2kernel.rules.fields import Field
from fs2kernel.rules.rule import UnknownComponent, Version2
from fs2kernel.wire.codepoints import MAX_COMPONENT_TYPE

VERSION2_WORDS = frozenset({"order", "chain", "optional"})

_UNKNOWN = re.compile(r"([0-9]+):([0-9]+):((?:[0-9a-fA-F]{2})*)")


def take_version2(words: list[str]) -> tuple[list[str], Version2]:
    """The line without these clauses, wherever they stand, and what they say."""
    rest: list[str] = []
    numbers: dict[str, int] = {}
    optional: set[Field] = set()
    unknown: dict[tuple[int, int], UnknownComponent] = {}
    remaining = iter(words)
    for word in remaining:
        if (keyword := word.lower()) not in VERSION2_WORDS:
            rest.append(word)
        elif (value := next(remaining, "then")).lower() == "then":
            raise RuleError(f"'{keyword}' has no value after it")
        elif keyword != "optional":
            number = parse_number(value, f"{keyword} value", 0xFFFFFFFF)
            if numbers.setdefault(keyword, number) != number:
                raise RuleError(f"'{keyword}' is given twice", "keep one")
        elif value.lower() in names.COMPONENTS:
            optional.add(names.COMPONENTS[value.lower()])
            rest.append(value)
        else:
            item = _unknown(value)
            if unknown.setdefault((item.family_type, item.type), item) != item:
                raise RuleError(f"component {item.family_type}:{item.type} is given twice")
    order, chain = numbers.get("order", 0), numbers.get("chain", 0)
    return rest, Version2(order, chain, frozenset(optional), tuple(sorted(unknown.values())))


def _unknown(word: str) -> UnknownComponent:
    found = _UNKNOWN.fullmatch(word)
    if not found:
        fix = "put it before a component, or before FAMILY:TYPE:HEX for an unknown one"
        raise RuleError(
            f"unexpected {quoted(word)} after 'optional'", nearest(word, names.COMPONENTS) or fix
        )
    return UnknownComponent(
        parse_number(found[1], "family type", 0xFFFF),
        parse_number(found[2], "component type", MAX_COMPONENT_TYPE),
        bytes.fromhex(found[3]),
    )
