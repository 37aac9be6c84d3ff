"""Bitwise address filters, joined with the prefix on the same address."""

from functools import reduce
from operator import and_, or_

from fs2kernel.lower.form import Choice, LoweredRule, Pattern
from fs2kernel.rules import fields
from fs2kernel.rules.components import AddressBits


def overlap(first: Pattern, second: Pattern) -> bool:
    return not (first.value ^ second.value) & first.mask & second.mask


def with_bits(item: LoweredRule, component: AddressBits) -> LoweredRule:
    field = fields.ADDRESS_OF[component.kind]
    prefix = item.destination if field is fields.DESTINATION else item.source
    instances = (Pattern(value & mask, mask) for value, mask in component.instances)
    patterns = {
        Pattern(instance.value | prefix.value, instance.mask | prefix.mask): None
        for instance in instances
        if overlap(instance, prefix)
    }
    if not patterns:
        return item._replace(clauses=())
    first = next(iter(patterns)).value
    differing = reduce(or_, [pattern.value ^ first for pattern in patterns])
    shared = reduce(and_, [pattern.mask for pattern in patterns]) & ~differing
    hull = Pattern(first & shared, shared)
    choices = item.choices if hull in patterns else (*item.choices, Choice(field, tuple(patterns)))
    if field is fields.DESTINATION:
        return item._replace(destination=hull, choices=choices)
    return item._replace(source=hull, choices=choices)
