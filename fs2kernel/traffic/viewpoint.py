"""A rule set as one interface meets it, in one direction, at one site."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fs2kernel.errors import RuleError, UsageError
from fs2kernel.lower.form import Port, Route
from fs2kernel.lower.host import Host
from fs2kernel.lower.redirects import route_of
from fs2kernel.lower.scope import Scopes, is_scoped
from fs2kernel.rules.evaluator import Evaluator, Outcome
from fs2kernel.rules.rule import Rule, RuleSet
from fs2kernel.settings import Settings

_MOST_NAMED = 3


class Destination(NamedTuple):
    """Where a redirect leads: by `route`, or nowhere, for the reason in `unresolved`."""

    route: Route | None
    vrf: str | None = None
    unresolved: str | None = None


class Viewpoint:
    """With no device, it is that of an interface in no group and no VRF."""

    def __init__(
        self, rules: RuleSet, settings: Settings, device: str | None = None, outbound: bool = False
    ) -> None:
        if outbound and device is None:
            raise UsageError("outbound rules are for named interfaces", "name one with --dev")
        self._settings = settings
        self._port = None if device is None else Port(device, outbound)
        self._host = _host(settings, () if device is None else (device,))
        self.warnings: list[str] = []
        self.out_of_scope: list[Rule] = []
        scopes = Scopes(settings, self._host)
        here: list[Rule] = []
        for rule in self._not_refused(rules.rules):
            applies = self._port in scopes.ports(rule) if self._port else not is_scoped(rule)
            (here if applies else self.out_of_scope).append(rule)
        self._warn_of_scope()
        self.code_points = settings.code_points
        self.evaluate = Evaluator(
            here, drop_long_chains=settings.long_chains == "drop", code_points=self.code_points
        ).evaluate

    def destination(self, rule: Rule) -> Destination:
        target = rule.actions.redirect_vrf
        mapped = self._settings.vrfs.get(target) if target else None
        vrf = mapped if isinstance(mapped, str) else None
        try:
            return Destination(route_of(rule, self._settings, self._host), vrf)
        except RuleError as error:
            return Destination(None, vrf, str(error))

    def _not_refused(self, rules: tuple[Rule, ...]) -> list[Rule]:
        """Without those that `apply` would refuse for their scope."""
        from fs2kernel.lower.program import lower

        scoped = {rule.id: rule for rule in rules if self._port and is_scoped(rule)}
        refused = set()
        for refusal in lower(RuleSet(tuple(scoped.values())), self._settings, self._host).refused:
            rule = scoped[str(refusal.rule_id)]
            # An unmapped redirect is told with each packet that meets it.
            if refusal.reason != self.destination(rule).unresolved or not self._has_scope(rule):
                refused.add(rule.rank)
                self.warnings.append(f"left out, as apply would refuse it: {refusal}")
        return [rule for rule in rules if rule.rank not in refused]

    def _has_scope(self, rule: Rule) -> bool:
        try:
            Scopes(self._settings, self._host).ports(rule)
        except RuleError:
            return False
        return True

    def _warn_of_scope(self) -> None:
        if not self.out_of_scope:
            return
        named = ", ".join(rule.id for rule in self.out_of_scope[:_MOST_NAMED])
        if (others := len(self.out_of_scope) - _MOST_NAMED) > 0:
            named += f" and {others:,} more"
        if self._port is None:
            why = "for some interfaces only (name one with --dev)"
        else:
            why = f"not for {self._port.device} {'outbound' if self._port.outbound else 'inbound'}"
        self.warnings.append(f"left out, as {why}: {named}")


def _host(settings: Settings, devices: tuple[str, ...]) -> Host:
    """The kernel is asked only about VRFs, and only if the site has mapped a route target."""
    if not settings.vrfs:
        return Host(devices=devices)
    from fs2kernel.kernel.links import read_host

    return read_host(devices)


def explain(
    rules: RuleSet,
    frames: Iterable[bytes],
    settings: Settings | None = None,
    *,
    device: str | None = None,
    outbound: bool = False,
) -> Iterator[Outcome]:
    """What the rules do to each Ethernet frame, as it arrives on `device` or leaves by it.

    Refused rules take no part. Nor, without a device, do rules for interface sets and VPNs.
    """
    return map(Viewpoint(rules, settings or Settings(), device, outbound).evaluate, frames)
