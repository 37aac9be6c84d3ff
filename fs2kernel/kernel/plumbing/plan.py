"""What one load needs outside its classifier. The state directory keeps it with the load."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Any, NamedTuple

from fs2kernel.kernel import routing
from fs2kernel.kernel.driver import Device, Load
from fs2kernel.kernel.tc import apn, police
from fs2kernel.kernel.tc.clsact import Hook
from fs2kernel.lower.form import Policer, Program, Route
from fs2kernel.lower.marks import mark_slice
from fs2kernel.lower.policers import is_limit

# Filter priorities. The first, in both directions, is the XDP back end's own.
POLICE_PRIORITY, COPY_PRIORITY = apn.PRIORITY - 1, apn.PRIORITY + 1


class Use(NamedTuple):
    """The policers that one side of some devices can name."""

    ifindexes: list[int]
    outbound: bool
    numbers: list[int]


class Writing(NamedTuple):
    """A load's places in the tables of the program that writes APN IDs."""

    generation: int
    counters: int


@dataclass(frozen=True, slots=True)
class Plan:
    backend: str = ""
    mark_mask: int = 0
    rule_priority: int = 0
    policers: Mapping[int, Policer] = field(default_factory=dict)
    uses: Sequence[Use] = ()
    routes: Mapping[int, Route] = field(default_factory=dict)
    hop_tables: Mapping[int, int] = field(default_factory=dict)  # ours, by the route's number
    redirected: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # route, IP version
    inline: Sequence[str] = ()  # the rules with a rate in the in-path limiter
    writing: Writing | None = None

    @property
    def uses_mark(self) -> bool:
        return bool(self.policers or self.routes)

    @property
    def has_next_hops(self) -> bool:
        return any(route.address for route in self.routes.values())

    @property
    def copies(self) -> bool:
        return any(route.copy for route in self.routes.values())

    @property
    def detours(self) -> bool:
        return self.backend == "nft" and (bool(self.policers) or self.copies or bool(self.writing))

    @property
    def limiter(self) -> str | None:
        return "tc" if self.policers else "inline" if self.inline else None

    def police_hooks(
        self, devices: Sequence[Device], detour: Device | None
    ) -> dict[Hook, dict[int, Policer]]:
        found: dict[Hook, dict[int, Policer]] = {}
        for ifindexes, outbound, numbers in self.uses:
            own = [device for device in devices if device.ifindex in ifindexes]
            for hook in self._hooks(own, outbound, detour, POLICE_PRIORITY):
                found.setdefault(hook, {}).update({n: self.policers[n] for n in numbers})
        return found

    def copy_hooks(self, devices: Sequence[Device], detour: Device | None) -> list[Hook]:
        return self._hooks(devices, False, detour, COPY_PRIORITY) if self.copies else []

    def apn_hooks(self, devices: Sequence[Device], detour: Device | None) -> list[Hook]:
        return self._hooks(devices, False, detour, apn.PRIORITY) if self.writing else []

    def routing_rules(self) -> routing.Rules:
        rules: routing.Rules = {}
        for number, (table, address, copy) in self.routes.items():
            if copy:
                continue
            route_field = mark_slice(self.mark_mask).route
            selected = (self.rule_priority, route_field.holding(number), route_field.mask)
            steps = routing.steps_to(table or self.hop_tables[number], or_nowhere=not address)
            for version in (address.version,) if address else routing.FAMILIES:
                rules[routing.Selector(routing.FAMILIES[version], *selected)] = steps
        return rules

    def to_json(self) -> dict[str, Any]:
        return {
            "mark_mask": self.mark_mask,
            "rule_priority": self.rule_priority,
            "policers": list(self.policers.items()),
            "uses": self.uses,
            "routes": [
                (number, table, address and str(address), copy)
                for number, (table, address, copy) in self.routes.items()
            ],
            "hop_tables": list(self.hop_tables.items()),
            "redirected": self.redirected,
            "inline": self.inline,
            "writing": self.writing,
        }

    def _hooks(
        self, devices: Sequence[Device], outbound: bool, detour: Device | None, priority: int
    ) -> list[Hook]:
        # tc ingress runs before nftables, which sends the packet through the detour instead.
        if self.backend == "nft" and not outbound:
            return [Hook(detour, True, priority)] if detour and devices else []
        return [Hook(device, outbound, priority) for device in devices]


def action_indexes(policers: Mapping[int, Policer]) -> set[int]:
    return {index for number, item in policers.items() for index in police.indexes(number, item)}


def plan_for(
    program: Program,
    backend: str,
    devices: Sequence[Device],
    hop_tables: Mapping[int, int],
    writing: Writing | None,
) -> Plan:
    ifindexes = {device.name: device.ifindex for device in devices}
    uses = [
        Use([ifindexes[port.device] for port in view.ports], view.outbound, numbers)
        for view in (program.views if program.policers else ())
        if (numbers := [number for item in view.rules if (number := item.effect.policer)])
    ]
    return Plan(
        backend,
        program.settings.mark_mask,
        program.settings.rule_priority,
        program.policers,
        uses,
        program.routes,
        hop_tables,
        {
            item.id: (item.effect.route, 6 if item.effect.apn else item.rule.family.version)
            for item in program.rules
            if item.effect.route
        },
        [
            item.id
            for item in program.rules
            if is_limit(item.effect.byte_rate) or is_limit(item.effect.packet_rate)
        ],
        writing,
    )


def plan_of(load: Load | None) -> Plan | None:
    """None when the load's file is lost or damaged."""
    if load is None:
        return None
    if "plumbing" not in load.details:
        return Plan()
    try:
        kept = load.details["plumbing"]
        return Plan(
            load.backend,
            kept["mark_mask"],
            kept["rule_priority"],
            {number: Policer(*policer) for number, policer in kept["policers"]},
            [Use(*use) for use in kept["uses"]],
            {
                number: Route(table, address and ip_address(address), copy)
                for number, table, address, copy in kept["routes"]
            },
            dict(kept["hop_tables"]),
            {rule_id: (route, version) for rule_id, (route, version) in kept["redirected"].items()},
            kept["inline"],
            Writing(*kept["writing"]) if kept.get("writing") else None,
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
