"""Random rule sets whose rules overlap. A new field needs a row in `COMMON_VALUES`, a new
action a line in `draw_actions`."""

import math
from dataclasses import dataclass, replace
from random import Random

from bench.workloads import rule_set
from fs2kernel.rules import fields
from fs2kernel.rules.actions import Actions
from fs2kernel.rules.components import Bits, Compare, Prefix, Term, TermList, smallest_size
from fs2kernel.rules.fields import Carrier, Family, Syntax
from fs2kernel.rules.rule import Rule

_PORTS = (0, 1, 53, 80, 123, 255, 256, 1023, 1024, 0x3500, 0x7FFF, 0x8000, 0xFFFF)
COMMON_VALUES = {
    fields.PROTOCOL: (0, 1, 6, 6, 6, 17, 17, 17, 44, 47, 50, 51, 58, 59, 60, 132, 255),
    fields.PORT: _PORTS,
    fields.DESTINATION_PORT: _PORTS,
    fields.SOURCE_PORT: _PORTS,
    fields.ICMP_TYPE: (0, 3, 8, 128, 135, 255),
    fields.ICMP_CODE: (0, 1, 4, 255),
    fields.TCP_FLAGS: (0, 0x01, 0x02, 0x04, 0x10, 0x12, 0x29, 0xC0, 0xFF, 0x100, 0x802, 0x5002),
    fields.PACKET_LENGTH: (0, 20, 28, 40, 48, 64, 100, 255, 256, 300, 576, 1400, 0xFFFF, 0x10000),
    fields.DSCP: (0, 1, 10, 46, 63),
    fields.FRAGMENT: (0, 1, 2, 4, 6, 8, 10, 14),
    fields.FLOW_LABEL: (0, 1, 0xFFFF, 0x10000, 0xABCDE, 0xFFFFF),
}
# Too high for a test's frames to reach, so that the verdict does not depend on the clock.
_HIGH_RATES = (2.0**30, 2.0**40, 2.0**127, math.inf)
LAYOUTS = ("mixed", "one victim", "many victims", "no destination", "nested")


@dataclass(frozen=True)
class Recipe:
    """What the rules of one set have in common."""

    size: int
    kinds: tuple = fields.FIELDS
    families: tuple = tuple(Family)
    layout: str = "mixed"  # of the destinations
    continuing: float = 0.3  # the share of rules with the T bit
    plain: float = 0.5  # the share of lists that are one value or one range, as in real feeds


def draw_value(rng, kind, family):
    if kind is fields.FRAGMENT:
        return rng.randrange(16) & (0xF if family is Family.IPV4 else 0xE)
    if rng.random() < 0.7:
        return rng.choice(COMMON_VALUES[kind])
    if kind is fields.PACKET_LENGTH and rng.random() < 0.8:
        return rng.randrange(1400)
    oversized = kind is not fields.DSCP and rng.random() < 0.1
    return rng.getrandbits(8 * max(kind.sizes) if oversized else kind.bits)


def _term(rng, kind, operator, value, conjoined=False):
    sizes = [size for size in kind.sizes if size >= smallest_size(value)]
    return Term(operator, value, sizes[0] if rng.random() < 0.8 else rng.choice(sizes), conjoined)


def draw_list(rng, kind, family, plain=0.0):
    def value():
        return draw_value(rng, kind, family)

    numeric = kind.syntax is Syntax.NUMERIC
    if rng.random() >= plain:
        operators = list(Compare if numeric else Bits)
        terms = [
            _term(rng, kind, rng.choice(operators), value(), number > 0 and rng.random() < 0.4)
            for number in range(rng.choice((1, 1, 2, 2, 3, 5)))
        ]
    elif not numeric:
        terms = [_term(rng, kind, rng.choice(list(Bits)), value())]
    elif rng.random() < 0.6:
        count = rng.choice((1, 1, 1, 1, 1, 2, 4, 20))
        terms = [_term(rng, kind, Compare.EQ, value()) for _ in range(count)]
    else:
        low, high = sorted((value(), value()))
        terms = [_term(rng, kind, Compare.GE, low), _term(rng, kind, Compare.LE, high, True)]
    return TermList(kind, tuple(terms))


def draw_actions(rng, continuing):
    if rng.random() < (0.1 if continuing > 0.5 else 0.35):
        discard = rng.choice(({"byte_rate": 0.0}, {"packet_rate": 0.0}))
    else:
        discard = {}
    continues, marks = rng.random() < continuing, rng.random() < 0.5
    actions = Actions(
        byte_rate=rng.choice(_HIGH_RATES) if rng.random() < 0.15 else None,
        packet_rate=rng.choice(_HIGH_RATES) if rng.random() < 0.15 else None,
        dscp=rng.randrange(64) if marks else None,
        continues=continues,
        sample=rng.random() < 0.05,
    )
    return replace(actions, **discard)


class _RuleMaker:
    def __init__(self, rng: Random, recipe: Recipe):
        self._rng, self._recipe = rng, recipe
        # Prefixes grow from a few addresses, so that they nest and lie side by side.
        self._roots = {
            family: [rng.getrandbits(family.address_bits) for _ in range(3)]
            + [rng.choice((0, (1 << family.address_bits) - 1))]
            for family in Family
        }

    def rule(self):
        rng = self._rng
        family = rng.choice(self._recipe.families)
        components = [
            self._prefix(kind, family)
            if kind.syntax is Syntax.PREFIX
            else draw_list(rng, kind, family, self._recipe.plain)
            for kind in self._kinds(family)
        ]
        return Rule(family, tuple(components), draw_actions(rng, self._recipe.continuing))

    def _kinds(self, family):
        rng, layout = self._rng, self._recipe.layout
        usable = [kind for kind in self._recipe.kinds if family in kind.families]
        usable = [kind for kind in usable if kind is not fields.DESTINATION]
        kinds = rng.sample(usable, min(len(usable), rng.choice((0, 1, 1, 2, 2, 3, 4, 6))))
        if rng.random() < 0.9:  # else ports may meet ICMP, and nothing matches
            icmp = rng.random() < 0.35
            transport = [k for k in kinds if k.carrier or k is fields.PORT]
            wrong = [k for k in transport if (k.carrier is Carrier.ICMP) != icmp]
            kinds = [k for k in kinds if k not in wrong or wrong == transport]
        if layout != "no destination" and (layout != "mixed" or rng.random() < 0.7):
            kinds.append(fields.DESTINATION)
        return sorted(kinds or usable[:1] or [fields.SOURCE], key=lambda kind: kind.code)

    def _prefix(self, kind, family):
        rng, bits, roots = self._rng, family.address_bits, self._roots[family]
        layout = self._recipe.layout if kind is fields.DESTINATION else "mixed"
        if layout == "one victim":
            return Prefix(kind, family, roots[0], bits)
        if layout == "many victims":
            return Prefix(kind, family, roots[0] ^ rng.randrange(self._recipe.size), bits)
        if layout == "nested":
            return Prefix(kind, family, roots[0], rng.randint(0, bits))
        usual = (bits, bits, bits - 1, bits * 3 // 4, bits // 2, bits // 4)
        length = rng.choice(usual) if rng.random() < 0.6 else rng.randint(0, bits)
        address = rng.choice(roots)
        if rng.random() < 0.5:
            address ^= rng.getrandbits(rng.choice((1, 3, 8))) << bits - length
        offset = 0
        if family is Family.IPV6 and length and rng.random() < 0.25:
            offset = rng.choice((rng.randrange(length), length - 1, length // 2))
        return Prefix(kind, family, address, length, offset)


def draw_rules(rng, recipe):
    maker = _RuleMaker(rng, recipe)
    return rule_set(maker.rule() for _ in range(recipe.size))
