"""APN actions to numbers in one word, which a tc program turns back into an ID.

The masks of all partial marks cut an ID into parts. Each part is a field of the word, and so a
kind of action that the first rule to decide it supplies.
"""

from fs2kernel.errors import KernelError, Refusal
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.lower.form import (
    APN_GENERATION,
    MOST_APN_PARTS,
    ApnPart,
    ApnPlan,
    LoweredRule,
    Pattern,
)
from fs2kernel.lower.host import Host
from fs2kernel.rules.actions import ApnAction, ApnHeader

_FIRST_BIT, _ROOM = 4, 24
_GENERATION_STEP = APN_GENERATION & -APN_GENERATION


class _Tables:
    def __init__(self, actions: list[ApnAction]) -> None:
        self.masks = [(1 << 8 * max(action.size for action in actions)) - 1]
        for decided in {action.decided for action in actions}:
            if len(self.masks) <= MOST_APN_PARTS:
                halves = (half for mask in self.masks for half in (mask & decided, mask & ~decided))
                self.masks = sorted(filter(None, halves))
        self.forms: dict[tuple[int, ApnHeader], int] = {}
        self.parts: list[dict[ApnPart, int]] = [{} for _ in self.masks]
        # For each action: its form's number, then that in each part, or 0.
        self.numbers = {action: self._number(action) for action in actions}
        self.widths = [len(self.forms).bit_length(), *(len(p).bit_length() for p in self.parts)]

    @property
    def fits(self) -> bool:
        return len(self.masks) <= MOST_APN_PARTS and sum(self.widths) <= _ROOM

    def _number(self, action: ApnAction) -> list[int]:
        numbers = [self.forms.setdefault((action.size, action.header), len(self.forms) + 1)]
        for mask, table in zip(self.masks, self.parts, strict=True):
            part = ApnPart(action.inherited & mask, action.supplied & mask)
            numbers.append(table.setdefault(part, len(table) + 1) if action.decided & mask else 0)
        return numbers


def assign_apn(
    rules: list[LoweredRule], host: Host
) -> tuple[list[LoweredRule], ApnPlan | None, list[Refusal]]:
    """The rules with their new effects, the plan, and the rules that there is no room for."""
    actions = list({action: None for item in rules if (action := _action(item))})
    if not actions:
        return rules, None, []
    tables = _most_that_fit(actions)
    starts = [_FIRST_BIT + sum(tables.widths[:at]) for at in range(len(tables.widths))]
    fields = [
        Pattern(1 << start, (1 << width) - 1 << start)
        for start, width in zip(starts, tables.widths, strict=True)
    ]
    words = {
        action: Pattern(
            sum(number * field.value for number, field in zip(numbers, fields, strict=True)),
            sum(field.mask for number, field in zip(numbers, fields, strict=True) if number),
        )
        for action, numbers in tables.numbers.items()
    }
    kept, refused = [], []
    for item in rules:
        if (action := _action(item)) is None:
            kept.append(item)
        elif action in words:
            kept.append(item._replace(effect=item.effect._replace(apn=words[action])))
        else:
            reason = (
                f"there is no room for its APN action: masks may cut an ID into {MOST_APN_PARTS} "
                f"parts, and the values of all parts must be numbered in {_ROOM} bits"
            )
            refused.append(Refusal(item.rule.where, reason, item.id, rule_text(item.rule)))
    used = [at for at, table in enumerate(tables.parts) if table]
    plan = ApnPlan(
        _free_generation(host),
        fields[0],
        tuple(tables.forms),
        tuple(fields[at + 1] for at in used),
        tuple(tuple(tables.parts[at]) for at in used),
    )
    return kept, plan, refused


def _action(item: LoweredRule) -> ApnAction | None:
    return item.rule.actions.apn if item.clauses and not item.effect.discard else None


def _most_that_fit(actions: list[ApnAction]) -> _Tables:
    """Those of the highest precedence; one always does."""
    if (tables := _Tables(actions)).fits:
        return tables
    fitting, too_many = 1, len(actions)
    while too_many - fitting > 1:
        middle = (fitting + too_many) // 2
        fitting, too_many = (
            (middle, too_many) if _Tables(actions[:middle]).fits else (fitting, middle)
        )
    return _Tables(actions[:fitting])


def _free_generation(host: Host) -> int:
    for generation in range(_GENERATION_STEP, APN_GENERATION + 1, _GENERATION_STEP):
        if generation not in host.apn_generations:
            return generation
    raise KernelError("15 rule sets with APN actions are in force", "flush one, or join some")
