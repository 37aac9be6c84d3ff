"""The walk over IPv6 options and SRH TLVs to the first APN ID, within the walk over headers.

It too visits each offset once, in order. Positions count from the end of the fixed header, a
hidden VLAN tag included, in words of four octets and a rest: so a layout's number is the word
at which the header in hand ends. Once there is an ID, the position is that of its type octet.
"""

from collections.abc import Mapping

from fs2kernel.backends.nft.matches import ID_CODES, PROTOCOL, Key, octets
from fs2kernel.backends.nft.moves import Layout, layouts
from fs2kernel.backends.nft.state import State
from fs2kernel.backends.nft.table import Table, rule
from fs2kernel.rules.actions import ApnHeader
from fs2kernel.rules.apn import APN_HEADER_SIZE, SEGMENT_ROUTING
from fs2kernel.rules.codepoints import CodePoints
from fs2kernel.rules.fields import Family
from fs2kernel.rules.packet import HEADER_SIZE

_START = HEADER_SIZE[Family.IPV6]
_NEXT = PROTOCOL[Family.IPV6].read
_OCTET = Key.whole(0, 1).type
_WORD = 4
_WORDS = layouts(Family.IPV6)[-1].number
END = _WORDS * _WORD
_FIRST_OPTION = 2
_SEGMENT = 16
# The position 0 is never an option's, and stops the walk until the next header.
_NOWHERE = 0


class OptionWalk:
    def __init__(self, table: Table, state: State, points: CodePoints) -> None:
        self._table, self._state, self._points = table, state, points
        self._searching = state.id_size.equals(0)
        self._word, rest = state.position.part(2, 6), state.position.part(0, 2)
        rests = [table.chain([rest.store(number)]) for number in range(_WORD)]
        self._to_rest = [
            table.map(_OCTET, "verdict", [f"{n} : jump {rests[(at + n) % 4]}" for n in range(4)])
            for at in range(_WORD)
        ]
        self._to_word = self._by_length({n: [self._word.store(n)] for n in range(_WORDS + 1)})
        forget = state.id_size.store(0)
        self._unless_inside = self._by_length(
            {n: [f"{self.header_covers(n)} return", forget] for n in range(_WORDS)}
        )

    def header_covers(self, word: int) -> str:
        return self._state.layout.among(self._table, range(word + 1, _WORDS + 1))

    def begin(self, layout: Layout) -> str:
        """The rule for a header that starts here, while the next-header octet has its type."""
        position, in_srh = self._state.position, self._state.in_srh
        at = layout.offset - _START
        rules = [rule(position.store(_NOWHERE), in_srh.store(0))]
        for kind in (ApnHeader.HOP_BY_HOP, ApnHeader.DESTINATION_OPTIONS):
            rules.append(f"{_NEXT} == {kind:d} {position.store(at + _FIRST_OPTION)}")
        srh = f"{_NEXT} == {ApnHeader.SRH:d} {octets(layout.offset + 2)} == {SEGMENT_ROUTING}"
        for last_entry, start in enumerate(range(at + 8 + _SEGMENT, END, _SEGMENT)):
            test = f"{octets(layout.offset + 4)} == {last_entry}"
            rules.append(rule(srh, test, position.store(start), in_srh.store(1)))
        return f"{self._searching} jump {self._table.chain(rules)}"

    def unless_whole(self, units: int) -> list[str]:
        """Rules for a header that ends here: if the packet ends sooner, it has no options."""
        state = self._state
        ends = [Layout(Family.IPV6, units, tagged) for tagged in (False, True)]
        whole = [rule(state.layout.equals(end.number), end.has(0), "return") for end in ends]
        return [*whole, rule(self._searching, state.position.store(_NOWHERE))]

    def visit(self, word: int) -> list[str]:
        if word >= _WORDS:
            return []
        table, position = self._table, self._state.position
        steps = [
            rule(position.equals(at), self._searching, f"jump {table.chain(self._option(at))}")
            for at in range(max(word * _WORD, _FIRST_OPTION), (word + 1) * _WORD)
        ]
        here = rule(self._word.equals(word), self._searching, self.header_covers(word))
        return [f"{here} jump {table.chain(steps, f'ipv6_options_{word}')}"]

    def _option(self, at: int) -> list[str]:
        state, points = self._state, self._points
        kind, length = octets(_START + at), octets(_START + at + 1)
        rules = [f"{kind} == 0 {state.position.store(at + 1)} return"]
        if at + 2 >= END:
            return rules
        rules.append(f"{length} > {END - at - 2} {state.position.store(_NOWHERE)} return")
        # A TLV has two octets of flags before the APN header.
        forms = [(0, points.apn_option, 2), (1, points.apn_srh_tlv, 4)]
        candidates, found = [], state.id_size.differs(0)
        for in_srh, code, lead in forms:
            for id_type, size in points.apn_id_sizes.items():
                if at + lead + APN_HEADER_SIZE + size <= END:
                    test = f"{kind} == {code} {octets(_START + at + lead)} == {id_type}"
                    enough = f"{length} >= {lead - 2 + APN_HEADER_SIZE + size}"
                    note = state.id_size.store(ID_CODES[size])
                    candidates.append(rule(test, enough, state.in_srh.equals(in_srh), note))
        if candidates:
            rules += candidates
            rules += [rule(found, x) for x in _at_sum(at + 1, length, self._unless_inside)]
            rules += [
                rule(found, state.in_srh.equals(in_srh), state.position.store(at + lead), "return")
                for in_srh, _, lead in forms
            ]
        rules.append(f"{length} & 3 vmap {self._to_rest[(at + 2) % _WORD]}")
        return [*rules, *_at_sum(at + 2, length, self._to_word)]

    def _by_length(self, words: Mapping[int, list[str]]) -> list[str]:
        """For each word, a map from a length in whole words to the rules for where that leads."""
        chains = [self._table.chain(rules) for rules in words.values()]
        return [
            self._table.map(
                _OCTET,
                "verdict",
                [f"{n * _WORD} : jump {chain}" for n, chain in enumerate(chains[word:])],
            )
            for word in words
        ]


def _at_sum(position: int, length: str, maps: list[str]) -> list[str]:
    """Rules that jump by the word of `position + length`. nft cannot add, so maps do."""
    word, rest = divmod(position, _WORD)
    cases = [(f"{length} & 3 < {_WORD - rest}" if rest else "", word)]
    if rest and word + 1 < len(maps):
        cases.append((f"{length} & 3 >= {_WORD - rest}", word + 1))
    return [rule(test, f"{length} & 0xfc vmap {maps[start]}") for test, start in cases]
