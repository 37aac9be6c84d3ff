"""Hypothesis strategies for a rule set with the frames that probe it.

FS2KERNEL_TEST_EFFORT=N draws N times as many examples, and different ones for each N.
"""

import os
from dataclasses import dataclass, field
from functools import cache
from ipaddress import IPv6Address
from random import Random

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st

from fs2kernel.rules import fields
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS
from fs2kernel.rules.fields import Family
from fs2kernel.rules.rule import RuleSet
from tests.support.random_drafts import DraftRecipe, draw_draft_rules
from tests.support.random_frames import draw_probe
from tests.support.random_rules import LAYOUTS, Recipe, draw_rules

EFFORT = int(os.environ.get("FS2KERNEL_TEST_EFFORT", "1"))
TUNNEL = (IPv6Address("2001:db8:a::1"), IPv6Address("2001:db8:b::2"))


def examples(count, salt=""):
    """Seeded, and without shrinking: `comparison.smallest` does that in far fewer loads."""
    chosen = settings(
        max_examples=count * EFFORT,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
        report_multiple_bugs=False,
    )
    return lambda test: seed(f"{salt}{EFFORT}")(chosen(test))


@dataclass(frozen=True)
class Case:
    recipe: Recipe
    long_chains: str
    rule_set: RuleSet = field(repr=False)
    probes: list = field(repr=False)

    @property
    def frames(self):
        return [probe.frame for probe in self.probes]

    @property
    def code_points(self):
        return getattr(self.recipe, "code_points", DEFAULT_CODE_POINTS)

    def settings(self, target, **others):
        tunnel = TUNNEL if getattr(self.recipe, "tunnel", False) else None
        return target.settings(
            long_chains=self.long_chains, code_points=self.code_points, apn_tunnel=tunnel, **others
        )

    def _repr_pretty_(self, printer, cycle):
        printer.text(repr(self))


@cache
def draft_case(recipe: DraftRecipe, frames, salt=0):
    """One case with the drafts' features, drawn once for all targets."""
    rng = Random(f"{salt} {EFFORT} {recipe}")
    rule_set = draw_draft_rules(rng, recipe)
    probes = [draw_probe(rng, rule_set.rules, recipe.code_points) for _ in range(frames)]
    return Case(recipe, rng.choice(("drop", "match")), rule_set, probes)


@st.composite
def cases(draw, smallest, largest, *, frames, layouts=LAYOUTS, few_fields=False):
    """Hypothesis draws the recipe and a seed; thousands of rules would overrun its buffer."""
    some_fields = st.lists(st.sampled_from(fields.FIELDS), min_size=1, max_size=3, unique=True)
    recipe = Recipe(
        size=draw(st.integers(smallest, largest)),
        kinds=tuple(draw(some_fields)) if few_fields else fields.FIELDS,
        families=draw(st.sampled_from([tuple(Family)] * 2 + [(Family.IPV4,), (Family.IPV6,)])),
        layout=draw(st.sampled_from(layouts)),
        continuing=draw(st.sampled_from((0.3, 0.0, 0.9))),
        plain=draw(st.sampled_from((0.5, 0.1, 1.0))),
    )
    long_chains = draw(st.sampled_from(("drop", "match")))
    rng = Random(f"{draw(st.integers())} {EFFORT} {recipe} {long_chains}")
    rule_set = draw_rules(rng, recipe)
    probes = [draw_probe(rng, rule_set.rules) for _ in range(frames)]
    return Case(recipe, long_chains, rule_set, probes)
