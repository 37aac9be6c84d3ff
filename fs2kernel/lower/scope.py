"""Which interfaces, in which direction, each rule is for."""

from collections.abc import Sequence

from fs2kernel.errors import RuleError
from fs2kernel.lower.form import LoweredRule, Port, View
from fs2kernel.lower.host import Host
from fs2kernel.lower.redirects import table_of
from fs2kernel.rules.actions import EVERYWHERE, Scope
from fs2kernel.rules.evaluator import reads_behind_header_chain
from fs2kernel.rules.rule import Rule
from fs2kernel.settings import Settings

_Key = tuple[Scope, bool]  # the flag is set for a VPN rule


class Scopes:
    def __init__(self, settings: Settings, host: Host) -> None:
        self._settings, self._host = settings, host
        self._inbound = frozenset(map(Port, host.devices))
        self._ports: dict[_Key, frozenset[Port]] = {}

    def ports(self, rule: Rule) -> frozenset[Port]:
        if not is_scoped(rule):
            return self._inbound
        key = (rule.scope, bool(rule.distinguisher))
        if key not in self._ports:
            self._ports[key] = self._find(*key)
        return self._ports[key]

    def views(self, rules: Sequence[LoweredRule]) -> tuple[View, ...]:
        """Ports that are in the same scopes share a view."""
        if not self._ports or not self._inbound:
            return (_view(list(map(Port, self._host.devices)), rules),)
        scopes = {self._inbound, *self._ports.values()}
        alike: dict[tuple[bool, ...], list[Port]] = {}
        for outbound in (False, True):
            for port in (Port(device, outbound) for device in self._host.devices):
                alike.setdefault((outbound, *(port in scope for scope in scopes)), []).append(port)
        views = [
            _view(ports, [item for item in rules if ports[0] in self.ports(item.rule)])
            for ports in alike.values()
        ]
        return tuple(
            view for view in views if view.rules or view.bounds_chains or not view.outbound
        )

    def _find(self, scope: Scope, vpn: bool) -> frozenset[Port]:
        if not self._host.devices:
            raise RuleError("it is for some interfaces only", "name the interfaces with --dev")
        ports = self._in_groups(scope) if scope.interface_sets else self._inbound
        if not vpn:
            return ports
        tables = {table_of(target, self._settings, self._host) for target in scope.route_targets}
        if not tables - {None}:
            if not scope.route_targets:
                raise RuleError("this VPN rule has no route target, so it belongs to no VRF")
            fix = f"map one with --vrf {scope.route_targets[0]}=VRF"
            raise RuleError("no route target of this VPN rule is mapped", fix)
        in_vrf = {name for name, table in self._host.device_tables.items() if table in tables}
        return frozenset(port for port in ports if port.device in in_vrf)

    def _in_groups(self, scope: Scope) -> frozenset[Port]:
        return frozenset(
            Port(device, outbound)
            for entry in scope.interface_sets
            for device in self._settings.interface_groups.get(entry.group, ())
            for outbound, wanted in ((False, entry.inbound), (True, entry.outbound))
            if wanted and device in self._host.devices
        )


def _view(ports: list[Port], rules: Sequence[LoweredRule]) -> View:
    matchable = tuple(item for item in rules if item.clauses)
    bounds_chains = reads_behind_header_chain(item.rule for item in rules)
    return View(tuple(ports), any(port.outbound for port in ports), matchable, bounds_chains)


def is_scoped(rule: Rule) -> bool:
    scope = rule.scope
    return bool(rule.distinguisher or (scope is not EVERYWHERE and scope.interface_sets))
