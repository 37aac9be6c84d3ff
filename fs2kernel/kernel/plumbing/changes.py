"""Adding what a plan needs, and deleting what no plan needs."""

from collections.abc import Sequence

from fs2kernel.kernel import links, routing, sysctl
from fs2kernel.kernel.driver import Device
from fs2kernel.kernel.plumbing.health import Paths
from fs2kernel.kernel.plumbing.plan import COPY_PRIORITY, POLICE_PRIORITY, Plan, action_indexes
from fs2kernel.kernel.survey import Survey
from fs2kernel.kernel.tc import apn, clsact, hooks, police, steering
from fs2kernel.kernel.tc.clsact import Hook
from fs2kernel.lower.form import Program
from fs2kernel.lower.marks import mark_slice


def install(plan: Plan, devices: Sequence[Device], program: Program) -> None:
    """Takes nothing away from the loads in force."""
    settings = program.settings
    detour = links.ensure_ifb(links.DETOUR) if plan.detours else None
    if plan.policers:
        police.create(plan.policers, settings.burst, max(device.mtu for device in devices))
        for hook, policers in plan.police_hooks(devices, detour).items():
            police.bind(hook, policers, mark_slice(plan.mark_mask).policer)
    if plan.has_next_hops:
        steering.start(settings, plan.copy_hooks(devices, detour))
    if program.apn and plan.writing:
        apn.start(settings, plan.apn_hooks(devices, detour))
        mtu = settings.apn_mtu or min(device.mtu for device in devices)
        apn.add_load(program.apn, settings, mtu, plan.writing.counters)
    if plan.routes:
        steering.set_targets(plan.routes)
        routing.add_rules(plan.routing_rules())
    if plan.hop_tables:
        _route_to_hop(plan, devices)


def sweep(survey: Survey) -> None:
    """Our objects are known by their look, so this needs no state once nothing is in force."""
    loads = [(plan, list(item.modes)) for item in survey.installed if (plan := survey.plan(item))]
    if len(loads) < len(survey.installed):
        return  # a load that the state directory does not describe may need any of them
    plans = [plan for plan, _ in loads]
    _sweep_filters(loads, survey.devices)
    apn.delete_loads_but({plan.writing.generation for plan in plans if plan.writing})
    needed = {selector for plan in plans for selector in plan.routing_rules()}
    for selector, steps in routing.our_rules().items():
        if selector not in needed:
            routing.delete_rules(selector, steps)
    if not any(plan.detours for plan in plans):
        links.delete_ifb(links.DETOUR)
    if not any(plan.has_next_hops for plan in plans):
        links.delete_ifb(links.HOP)
    links.delete_ifb(links.PROBE)
    police.delete_all_but({index for plan in plans for index in action_indexes(plan.policers)})


def _route_to_hop(plan: Plan, devices: Sequence[Device]) -> None:
    hop, paths = links.ensure_ifb(links.HOP), Paths(devices)
    for number, (_, address, _) in plan.routes.items():
        if address and number in plan.hop_tables:
            if address.version == 6 and sysctl.read(6, hop.name, "disable_ipv6"):
                sysctl.write(6, hop.name, "disable_ipv6", 0)
            family = routing.FAMILIES[address.version]
            routing.set_default_route(family, plan.hop_tables[number], hop, paths.mtu(address))


def _sweep_filters(loads: Sequence[tuple[Plan, list[Device]]], present: Sequence[Device]) -> None:
    detour = links.our_ifb(links.DETOUR)
    bound: dict[Hook, set[int]] = {}
    programs: set[Hook] = set()
    for plan, devices in loads:
        for hook, policers in plan.police_hooks(devices, detour).items():
            bound.setdefault(hook, set()).update(action_indexes(policers))
        programs.update(plan.apn_hooks(devices, detour), plan.copy_hooks(devices, detour))
    with_qdisc = clsact.kinds()
    for device in (device for device in present if device.ifindex in with_qdisc):
        for outbound in (False, True):
            hook = Hook(device, outbound, POLICE_PRIORITY)
            police.unbind_all_but(hook, bound.get(hook, ()))
        for hook in (apn.hook_on(device, detour), Hook(device, device == detour, COPY_PRIORITY)):
            if hook not in programs:
                hooks.detach_program(*hook)
        clsact.release(device)
