"""Lowering one more rule into a program that is in force, where the program has all it needs."""

from fs2kernel.lower.form import Effect, LoweredRule, Program
from fs2kernel.lower.program import Lowerer
from fs2kernel.lower.scope import is_scoped
from fs2kernel.rules.actions import GUARD_GROUP, NO_GROUP, Actions, Scope
from fs2kernel.rules.fields import Family
from fs2kernel.rules.rule import Rule

_MOST_REMEMBERED = 10_000


class Routine:
    def __init__(self, program: Program) -> None:
        self._lowerer, self._lowered = Lowerer(), 0
        self._wants_policers = program.settings.policer == "tc"
        self._groups = {GUARD_GROUP, NO_GROUP, *(item.rule.actions.group for item in program.rules)}
        self._inbound = [n for n, view in enumerate(program.views) if not view.outbound]
        self._effects: dict[tuple[Family, Actions, Scope, bool], Effect] = {}
        self._views: dict[tuple[Scope, bool], list[int]] = {}
        for number, view in enumerate(program.views):
            for item in view.rules:
                rule = item.rule
                if needs_numbers(rule):
                    self._effects[rule.family, rule.actions, *_scope_of(rule)] = item.effect
                if is_scoped(rule) and number not in self._views.setdefault(_scope_of(rule), []):
                    self._views[_scope_of(rule)].append(number)

    def lower(self, rule: Rule) -> tuple[LoweredRule, list[int]] | None:
        """The rule and the numbers of its views; None if it takes a new program."""
        actions = rule.actions
        has_rate = actions.byte_rate or actions.packet_rate
        views = self._views.get(_scope_of(rule)) if is_scoped(rule) else self._inbound
        if (
            views is None
            or actions.group not in self._groups
            or (has_rate and self._wants_policers)
        ):
            return None
        self._lowered += 1
        if self._lowered % _MOST_REMEMBERED == 0:
            self._lowerer = Lowerer()
        item = self._lowerer.lower(rule)
        if not needs_numbers(rule):
            return item, views
        effect = self._effects.get((rule.family, actions, *_scope_of(rule)))
        return None if effect is None else (item._replace(effect=effect), views)


def needs_numbers(rule: Rule) -> bool:
    return bool(rule.actions.redirects or rule.actions.apn) and not rule.actions.discards


def _scope_of(rule: Rule) -> tuple[Scope, bool]:
    return rule.scope, bool(rule.distinguisher)
