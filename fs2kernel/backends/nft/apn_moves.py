"""Swaps the APN ID that the walk found with the fixed places where rules read it, and back.

The ID's type is known from the state, so its octet holds the hop limit meanwhile, and that of
the hop limit is the spare. Each octet moves towards the start, so the two places may overlap.
"""

from collections.abc import Callable

from fs2kernel.backends.nft.apn_options import END
from fs2kernel.backends.nft.matches import ID_CODES, ID_PLACES, octets
from fs2kernel.backends.nft.moves import copy, swap
from fs2kernel.backends.nft.state import State
from fs2kernel.backends.nft.table import Table, rule
from fs2kernel.rules.apn import APN_HEADER_SIZE, ID_SIZES
from fs2kernel.rules.codepoints import CodePoints
from fs2kernel.rules.fields import Family
from fs2kernel.rules.packet import HEADER_SIZE

_START = HEADER_SIZE[Family.IPV6]
_HOP_LIMIT = 7
_FIRST_POSITION = 4


def fetch_id(table: Table, state: State) -> str:
    def fetch(at: int) -> list[str]:
        swaps = [rule(test, *moves) for test, moves in _swaps(state, at)]
        return [copy(at, _HOP_LIMIT), *swaps]

    return _by_position(table, state, fetch)


def restore_id(table: Table, state: State, points: CodePoints) -> str:
    def restore(at: int) -> list[str]:
        swaps = [rule(test, *moves[::-1]) for test, moves in _swaps(state, at)[::-1]]
        types = [
            f"{state.id_size.equals(ID_CODES[size])} {octets(at)} set {id_type}"
            for id_type, size in points.apn_id_sizes.items()
        ]
        return [*swaps, copy(_HOP_LIMIT, at), *types]

    return _by_position(table, state, restore)


def _by_position(table: Table, state: State, rules: Callable[[int], list[str]]) -> str:
    positions = range(_FIRST_POSITION, END - APN_HEADER_SIZE - min(ID_SIZES) + 1)
    chains = {at: f"jump {table.chain(rules(_START + at))}" for at in positions}
    lookup = f"{state.position.read} vmap {state.position.map(table, 'verdict', chains)}"
    return rule(state.id_size.differs(0), lookup)


def _swaps(state: State, type_at: int) -> list[tuple[str, list[str]]]:
    """For each size, the octets that the smaller ones lack, and the test for having them."""
    start, found, done = type_at + APN_HEADER_SIZE, [], 0
    for size in ID_SIZES:
        if size <= state.longest_id and start + size <= _START + END:
            test = rule(*[state.id_size.differs(ID_CODES[x]) for x in ID_SIZES if x < size])
            moves = [swap(ID_PLACES[n], start + n, _HOP_LIMIT) for n in range(done, size)]
            found.append((test, moves))
            done = size
    return found
