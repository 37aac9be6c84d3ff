"""Takes the shell and the gobgp client off a pasted `gobgp global rib` line."""

import re
from typing import NamedTuple

from fs2kernel.errors import RuleError
from fs2kernel.formats.words import quoted, unknown_word
from fs2kernel.rules.fields import Family

# A "#" with nothing before it starts a comment, never a root prompt: a rule that was commented
# out must stay out.
_COMMAND = re.compile(
    r"""\s*(?:\([^()#]*\)\s*)?
    (?: (?:\[[^\]#]*\]|PS\s[^>#]*|[^\s#@]+@[^\s#]+(?:\s[^\s#]+)?\s?|[^\s#]+)[$%>#]\s*
      | [$%>\u276f]\s* )?
    (?:sudo\s+)?(?:[^\s#]*/)?gobgp(?=\s)""",
    re.VERBOSE | re.IGNORECASE,
)
_LONGEST_PROMPT = 300
_ADDRESS_FAMILIES = {
    name.format(version): family
    for version, family in ((4, Family.IPV4), (6, Family.IPV6))
    for name in (
        "ipv{}-flowspec",
        "ipv{}-flow",
        "flow{}",
        "ipv{}-l3vpn-flowspec",
        "ipv{}vpn-flowspec",
        "flowvpn{}",
    )
}
_FAMILY_OPTIONS = ("-a", "--address-family")
# These take one value, and say nothing about what the rule does.
_CLIENT_OPTIONS = ("-u", "--host", "-p", "--port", "--target")
_PATH_ATTRIBUTES = (
    "origin",
    "aspath",
    "med",
    "local-pref",
    "community",
    "large-community",
    "nexthop",
    "identifier",
)
_CONSTANT = re.compile(r"\b(?:true|false)\b", re.IGNORECASE)
_VERBS = {"add": False, "del": True}


class Command(NamedTuple):
    words: list[str]  # from "match" on
    family: Family | None
    withdraws: bool


def after_program(line: str) -> str | None:
    """What follows the word gobgp, if this line runs it."""
    found = _COMMAND.match(line, 0, _LONGEST_PROMPT)
    return line[found.end() :] if found else None


def parse_command(arguments: list[str]) -> Command:
    words, family = [], None
    options: tuple[str, ...] = (*_FAMILY_OPTIONS, *_CLIENT_OPTIONS)
    remaining = iter(arguments)
    for word in remaining:
        option, _, value = word.lower().partition("=")
        if option == "then":
            # No sooner: the rest of a quoted "aspath '1 2'" would join a list of ports.
            options = (*_FAMILY_OPTIONS, *_CLIENT_OPTIONS, *_PATH_ATTRIBUTES)
        if option in options:
            value = value or next(remaining, "").lower()
            if not value:
                raise RuleError(f"{quoted(word)} has no value after it")
            if option in _FAMILY_OPTIONS:
                if value not in _ADDRESS_FAMILIES:
                    raise unknown_word("family", value, ("ipv4-flowspec", "ipv6-flowspec"))
                family = _ADDRESS_FAMILIES[value]
        else:
            words.append(word)
    head = [word.lower() for word in words[:4]]
    if head[:2] != ["global", "rib"] or head[3:] != ["match"] or head[2] not in _VERBS:
        raise RuleError(
            f"the gobgp command {quoted(' '.join(words[:4]))} is not a rule",
            "only 'gobgp global rib add match ...' and '... del match ...' are read",
        )
    if constant := _CONSTANT.search(" ".join(words)):
        raise RuleError(
            f"{quoted(constant[0])} is ambiguous in a gobgp command, because GoBGP 3.10 sends "
            "the opposite operator of RFC 8955",
            "write '>=0' for always, or '<0' for never",
        )
    return Command(words[3:], family, _VERBS[head[2]])
