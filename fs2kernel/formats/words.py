"""Single words of input: reading numbers from them, and showing them safely in messages."""

import re
from collections.abc import Iterable

from fs2kernel.errors import RuleError

_NUMBER = re.compile(r"[0-9]{1,20}|0[xX][0-9a-fA-F]{1,16}")
_LONGEST_SHOWN = 80


def printable(text: str) -> str:
    """Control characters are escaped, so that input cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(word: str) -> str:
    return f"'{printable(word[:_LONGEST_SHOWN])}{'...' if len(word) > _LONGEST_SHOWN else ''}'"


def nearest(word: str, known: Iterable[str]) -> str | None:
    from difflib import get_close_matches  # only a bad rule pays for this import

    close = get_close_matches(word[:_LONGEST_SHOWN].lower(), list(known), n=1, cutoff=0.65)
    return f"did you mean '{close[0]}'?" if close else None


def unknown_word(what: str, word: str, known: Iterable[str]) -> RuleError:
    names = list(known)
    fix = nearest(word, names) or f"use one of: {', '.join(names)}"
    return RuleError(f"unknown {what} {quoted(word)}", fix)


def as_number(word: str) -> int | None:
    if not _NUMBER.fullmatch(word):
        return None
    return int(word, 10 if word.isdigit() else 16)


def parse_number(word: str, what: str, highest: int) -> int:
    number = as_number(word)
    if number is None or number > highest:
        raise RuleError(f"bad {what} {quoted(word)}", f"use a number from 0 to {highest}")
    return number
