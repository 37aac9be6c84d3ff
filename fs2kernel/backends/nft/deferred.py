"""What a matching rule does, when actions take passes of their own.

The first pass only counts, and notes with one bit for each kind that such an action is due.
For each bit that is set, a pass over the rules with that kind finds the first that matches,
which acts and clears the bit. That needs no numbers, so there is room for any count of rules.
Every pass returns to the chain that called it: the kernel checks each path through the chains,
and passes that led into each other would multiply those paths.
"""

from collections.abc import Callable, Sequence
from functools import partial

from fs2kernel.backends.nft.arrange import Arranger
from fs2kernel.backends.nft.entries import Statements
from fs2kernel.backends.nft.state import State, clear, fill
from fs2kernel.backends.nft.steering import Steering
from fs2kernel.backends.nft.steps import RATE_KINDS, Steps, rewrite_dscp
from fs2kernel.backends.nft.table import Table, rule
from fs2kernel.lower.form import LoweredRule
from fs2kernel.rules.fields import Family

# Makes a chain that runs statements for those of the rules that match, and gives its name.
Pass = Callable[[Sequence[LoweredRule], Statements], str]


class DeferredActions:
    def __init__(
        self,
        table: Table,
        family: Family,
        rules: Sequence[LoweredRule],
        state: State,
        steps: Steps,
        steering: Steering,
    ) -> None:
        self._table, self._family, self._rules = table, family, rules
        self._steps, self._steering = steps, steering
        self._marking_chains: dict[int, str] = {}
        self._having = {
            kind: [item for item in rules if self._has(item, kind)]
            for kind in ("discard", "sample", *RATE_KINDS, "dscp")
        }
        self._due = {kind: state.take(int(bool(items))) for kind, items in self._having.items()}
        # Set when evaluation has ended. After that, it is clear only while a packet is put back.
        self._done = state.take(1)
        self.first_time = self._done.equals(0)

    def passes(self, run: Pass, arranger: Arranger) -> list[str]:
        due = self._due
        rules = [f"jump {run(self._rules, self._noting)}"]
        if due["sample"].width:
            put_back = self._table.chain([*arranger.put_back, arranger.forget])
            sampling = run(self._having["sample"], partial(self._sampling, put_back))
            rules += [fill(self._done), rule(due["sample"].equals(1), f"jump {sampling}")]
        if due["discard"].width:
            rules.append(f"{due['discard'].equals(1)} drop")
        if due["sample"].width:
            again = self._table.chain([arranger.plain(""), *arranger.odd("")])
            rules.append(rule(self._done.equals(0), fill(self._done), f"jump {again}"))
        # The DSCP comes last, because rules may match on it.
        for kind in (*RATE_KINDS, "dscp"):
            if any(self._action(kind, item) for item in self._having[kind]):
                acting = run(self._having[kind], partial(self._acting, kind))
                rules.append(f"{due[kind].equals(1)} jump {acting}")
        return rules

    def _has(self, item: LoweredRule, kind: str) -> bool:
        if kind == "sample":
            return self._steps.wants_sample(item)
        return item.effect.discard if kind == "discard" else getattr(item.effect, kind) is not None

    def _noting(self, item: LoweredRule) -> list[str]:
        effect = item.effect
        notes = [bits for kind, bits in self._due.items() if self._has(item, kind)]
        steps = self._steering.steps(item)
        if effect.discard and not effect.continues and not self._has(item, "sample"):
            steps.append(rule(self._due["sample"].equals(0), "drop"))
        if not effect.continues:
            steps.append(rule(fill(*notes, self._done), "return"))
        elif notes:
            steps.append(fill(*notes))
        steps = [rule(self._steps.count(item), *steps[:1]), *steps[1:]]
        return [rule(self._done.equals(0), step) for step in steps]

    def _acting(self, kind: str, item: LoweredRule) -> list[str]:
        due = self._due[kind]
        return [rule(due.equals(1), clear(due), self._action(kind, item))]

    def _action(self, kind: str, item: LoweredRule) -> str:
        dscp = item.effect.dscp
        if kind != "dscp" or dscp is None:
            return self._steps.drop_excess(item, kind)
        if dscp not in self._marking_chains:
            self._marking_chains[dscp] = self._table.chain(rewrite_dscp(self._family, "", dscp))
        return f"jump {self._marking_chains[dscp]}"

    def _sampling(self, put_back: str, item: LoweredRule) -> list[str]:
        due = self._due["sample"]
        log = rule(self._steps.log(item), clear(self._done))
        take = self._table.chain([f"jump {put_back}", log])
        return [rule(due.equals(1), clear(due), self._steps.paced(item), f"jump {take}")]
