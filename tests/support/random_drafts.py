"""Random rules that use the drafts: bitwise filters, version 2, groups and APN."""

from dataclasses import dataclass, replace

from bench.workloads import rule_set
from fs2kernel.rules import fields
from fs2kernel.rules.actions import ApnAction, ApnHeader, ApnKind, Group
from fs2kernel.rules.apn import ID_SIZES
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.components import AddressBits, ApnMatch, Prefix
from fs2kernel.rules.fields import Family
from fs2kernel.rules.rule import Rule, Version2
from tests.support.random_rules import Recipe, draw_rules

MATCHES = ("bits", "orders", "groups", "apn-id")
# The ID types trade places, and the option and the TLV take each other's number.
OTHER_CODE_POINTS = CodePoints(
    apn_option=5, apn_srh_tlv=0x13, apn_id_type_32=3, apn_id_type_64=0x81, apn_id_type_128=1
)
_GROUPS = [Group(number, sub) for number in (0, 1, 2, 0xFFFF) for sub in (0, 1, 2, 0xFFFF)]


@dataclass(frozen=True)
class DraftRecipe(Recipe):
    features: tuple = MATCHES  # and "apn actions"
    code_points: CodePoints = DEFAULT_CODE_POINTS
    tunnel: bool = False  # without one, IPv4 rules can have no APN action


def draw_mask(rng, bits):
    def run():
        return (1 << rng.randint(1, bits)) - 1 << rng.randrange(bits)

    def one():
        return 1 << rng.choice((0, bits - 1, bits // 2, bits // 2 - 1, rng.randrange(bits)))

    high = -1 << rng.choice((8, bits // 2, rng.randrange(bits)))
    shapes = (1, 3, 0xFF, high, high | 3, run(), run() ^ run(), one(), one() | one())
    scattered = (rng.getrandbits(bits), rng.getrandbits(bits) & rng.getrandbits(bits))
    return rng.choice((*shapes, *shapes, *scattered, *scattered, -1, -1, 0)) % (1 << bits)


class _DraftMaker:
    """Adds to ordinary rules. Masks and values come from small pools, so that rules overlap."""

    def __init__(self, rng, recipe):
        self._rng, self._recipe = rng, recipe
        widths = (32, 64, 128)
        self._masks = {bits: [draw_mask(rng, bits) for _ in range(8)] for bits in widths}
        self._values = {bits: [rng.getrandbits(bits) for _ in range(3)] + [0] for bits in widths}
        self._groups = rng.sample(_GROUPS, rng.choice((2, 4, 9)))
        self._groups += [Group(self._groups[0].number, sub) for sub in (1, 2)]
        self._actions = self._apn_actions()

    def rule(self, rule):
        rng, parts, actions = self._rng, {p.kind: p for p in rule.components}, rule.actions
        ipv6 = rule.family is Family.IPV6
        for kind, address in fields.ADDRESS_OF.items():
            if self._uses("bits", 0.4):
                parts[kind] = self._bits(kind, rule.family, parts.get(address))
                if rng.random() < 0.5:
                    parts.pop(address, None)
        if ipv6 and self._uses("apn-id", 0.6):
            size = rng.choice(ID_SIZES)
            parts[fields.APN_ID] = ApnMatch(fields.APN_ID, size, *self._pattern(8 * size))
            if rng.random() < 0.3:
                parts = {kind: part for kind, part in parts.items() if kind in fields.DRAFT_FIELDS}
        version2 = None
        if self._uses("orders", 0.4):
            version2 = Version2(rng.choice((0, 1, 2, 255, 256, 0xFFFFFFFF)))
        elif parts.keys() & fields.ADDRESS_OF:
            version2 = Version2()
        if self._uses("groups", 0.85):
            actions = replace(actions, group=rng.choice(self._groups))
            if actions.discards and rng.random() < 0.5:  # or few packets would get through
                actions = replace(actions, byte_rate=None, packet_rate=None)
        if (ipv6 or self._recipe.tunnel) and self._uses("apn actions", 0.7):
            actions = replace(actions, apn=rng.choice(self._actions))
        components = tuple(sorted(parts.values(), key=lambda part: part.kind.code))
        return Rule(rule.family, components, actions, version2=version2)

    def _uses(self, feature, share):
        return feature in self._recipe.features and self._rng.random() < share

    def _pattern(self, bits, root=None):
        rng = self._rng
        value = rng.choice(self._values[bits]) if root is None else root
        mask = rng.choice(self._masks[bits]) if rng.random() < 0.85 else draw_mask(rng, bits)
        if rng.random() < 0.6:
            value ^= rng.getrandbits(rng.choice((2, 2, 8, bits)))
        return (value & mask if rng.random() < 0.5 else value), mask

    def _bits(self, kind, family, prefix: Prefix | None):
        rng = self._rng
        root = prefix.address if prefix and rng.random() < 0.9 else None
        count = rng.choice((1, 1, 1, 2, 2, 3, 6))
        instances = {self._pattern(family.address_bits, root) for _ in range(count)}
        return AddressBits(kind, family, tuple(sorted(instances)))

    def _apn_actions(self):
        """Few enough for the APN word: four partial marks over two masks, and one of each other."""
        rng = self._rng
        usual = rng.choice(ID_SIZES)
        first, second = rng.sample(self._masks[8 * usual], 2)
        partial = [first, second, rng.choice((first, second)), ~first % (1 << 8 * usual)]
        actions = [
            ApnAction(ApnKind.PARTIAL_MARK, usual, rng.getrandbits(8 * usual), mask, header)
            for mask, header in zip(partial, rng.choices(list(ApnHeader), k=4), strict=True)
        ]
        for kind in (ApnKind.MARK, ApnKind.INHERIT, ApnKind.STITCH):
            size = rng.choice((usual, *ID_SIZES))
            value = 0 if kind is ApnKind.INHERIT else rng.getrandbits(8 * size)
            mask = 0 if kind is ApnKind.MARK else rng.choice(self._masks[8 * size])
            actions.append(ApnAction(kind, size, value, mask, rng.choice(list(ApnHeader))))
        return actions


def draw_draft_rules(rng, recipe):
    maker = _DraftMaker(rng, recipe)
    return rule_set(maker.rule(rule) for rule in draw_rules(rng, recipe).rules)
