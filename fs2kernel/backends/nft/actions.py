"""What a matching rule does.

A rule that continues (the T bit) only counts, and notes its actions in the state unless an
earlier rule noted one of that kind. So later rules see the packet as it arrived, and a packet
that is discarded in the end takes nothing from a budget. The finish chain does what is noted.
"""

from collections.abc import Sequence

from fs2kernel.backends.nft.limits import Limit, byte_limit, packet_limit
from fs2kernel.backends.nft.matches import octets
from fs2kernel.backends.nft.state import Bits, State
from fs2kernel.backends.nft.table import Table, rule
from fs2kernel.errors import Refusal, RefusedRulesError
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.lower.form import LoweredRule
from fs2kernel.rules.fields import Family

_BYTES, _PACKETS = range(2)


class Actions:
    def __init__(
        self,
        table: Table,
        family: Family,
        rules: Sequence[LoweredRule],
        state: State,
        burst: float,
        mtu: int,
    ) -> None:
        self._table = table
        self._family = family
        self.finish = table.names.local(f"{family.label}_finish")
        self.warnings: list[str] = []
        self._marking_chains: dict[int, str] = {}
        # For each kind of rate, by rule id: the limit's name, or None where it limits nothing.
        self._limits: tuple[dict[str, str | None], ...] = ({}, {})
        for item in rules:
            actions = item.rule.actions
            if actions.discards:
                continue
            if actions.byte_rate:
                self._add_limit(_BYTES, item.id, byte_limit(actions.byte_rate, burst, mtu))
            if actions.packet_rate:
                self._add_limit(_PACKETS, item.id, packet_limit(actions.packet_rate, burst))
        self._make_room([item for item in rules if item.rule.actions.continues], state)

    def statements(self, item: LoweredRule) -> list[str]:
        """Each goes in an nft rule of its own, behind the match."""
        actions = item.rule.actions
        steps = self._noting(item) if actions.continues else self._ending(item)
        count = f"counter name {self._table.counter(self._table.names.matched(item.id))}"
        return [rule(count, *steps[:1]), *steps[1:]]

    def pending(self) -> list[str]:
        """The rules that carry out what was noted."""
        table = self._table
        rules = [f"{self._discard.equals(1)} drop"] if self._discard.width else []
        for limits, numbers, bits in zip(self._limits, self._numbers, self._limiter, strict=True):
            real = {n: (key, name) for key, n in numbers.items() if (name := limits[key])}
            if real:
                limiters = bits.map(table, "limit", {n: f'"{x[1]}"' for n, x in real.items()})
                over = {n: f'"{self._over(x[0])}"' for n, x in real.items()}
                rules.append(
                    f"limit name {bits.read} map {limiters} "
                    f"counter name {bits.read} map {bits.map(table, 'counter', over)} drop"
                )
        for dscp, number in self._dscp_numbers.items():
            rules += self._rewrite(self._dscp.equals(number), dscp)
        return rules

    def _add_limit(self, kind: int, rule_id: str, limit: Limit) -> None:
        if limit.warning:
            self.warnings.append(f"rule {rule_id}: {limit.warning}")
        self._limits[kind][rule_id] = limit.text and self._table.limit(
            self._table.names.limit(rule_id, limit.text), limit.text
        )

    def _make_room(self, continuing: list[LoweredRule], state: State) -> None:
        passing = [item for item in continuing if not item.rule.actions.discards]
        marks = sorted({x.rule.actions.dscp for x in passing if x.rule.actions.dscp is not None})
        self._dscp_numbers = {dscp: number for number, dscp in enumerate(marks, 1)}
        self._numbers = [
            {key: n for n, key in enumerate([x.id for x in passing if x.id in limits], 1)}
            for limits in self._limits
        ]
        self._discard = state.take(int(len(passing) < len(continuing)))
        self._dscp = state.take(len(marks).bit_length())
        self._limiter: list[Bits] = [state.take(len(x).bit_length()) for x in self._numbers]
        if state.spare < 0:
            reason = (
                f"too many {self._family.label} rules both limit a rate and continue for "
                "nftables; use fewer, or --backend xdp"
            )
            limiting = [x for x in passing if any(x.id in numbers for numbers in self._numbers)]
            raise RefusedRulesError(
                [Refusal(x.rule.where, reason, x.id, rule_text(x.rule)) for x in limiting]
            )

    def _noting(self, item: LoweredRule) -> list[str]:
        actions = item.rule.actions
        if actions.discards:
            return [self._discard.store(1)]
        notes = [
            (bits, numbers[item.id])
            for bits, numbers in zip(self._limiter, self._numbers, strict=True)
            if item.id in numbers
        ]
        if actions.dscp is not None:
            notes.append((self._dscp, self._dscp_numbers[actions.dscp]))
        return [rule(bits.equals(0), bits.store(number)) for bits, number in notes]

    def _ending(self, item: LoweredRule) -> list[str]:
        actions = item.rule.actions
        if actions.discards:
            return ["drop"]
        steps = []
        for limits, bits in zip(self._limits, self._limiter, strict=True):
            if name := limits.get(item.id):
                drop = f"limit name {name} counter name {self._over(item.id)} drop"
                steps.append(rule(self._discard.equals(0), bits.equals(0), drop))
        onward = self.finish if actions.dscp is None else self._marking_chain(actions.dscp)
        return [*steps, f"goto {onward}"]

    def _over(self, rule_id: str) -> str:
        return self._table.counter(self._table.names.over(rule_id))

    def _marking_chain(self, dscp: int) -> str:
        if dscp not in self._marking_chains:
            rules = [*self._rewrite(self._dscp.equals(0), dscp), f"goto {self.finish}"]
            name = f"{self._family.label}_mark_{dscp}"
            self._marking_chains[dscp] = self._table.chain(rules, name)
        return self._marking_chains[dscp]

    def _rewrite(self, guard: str, dscp: int) -> list[str]:
        if self._family is Family.IPV6:
            # Not by AND, whose mask `nft list` misprints in a write.
            write = f"{octets(0, 2)} set {octets(0, 2)}"
            clear = (dscp ^ 0x3F) << 6
            return [rule(guard, f"{write} | 0xfc0", f"{write} ^ {clear:#x}" if clear else "")]
        # Only the named field mends the checksum, and nft adds `meta protocol ip` to it unless
        # a list has named ip. That form, for two VLAN tags, does not survive `nft list`.
        tagged = "meta protocol != ip meta protocol { vlan, 8021ad, ip }"
        return [rule(guard, test, f"ip dscp set {dscp}") for test in ("meta protocol ip", tagged)]
