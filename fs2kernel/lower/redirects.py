"""Where a rule's redirect leads at this site."""

from fs2kernel.errors import RuleError
from fs2kernel.lower.form import Route
from fs2kernel.lower.host import Host
from fs2kernel.rules.actions import RouteTarget
from fs2kernel.rules.rule import Rule
from fs2kernel.settings import Settings


def table_of(target: RouteTarget, settings: Settings, host: Host) -> int | None:
    """None when the target is not mapped."""
    vrf = settings.vrfs.get(target)
    if not isinstance(vrf, str):
        return vrf
    if vrf not in host.vrf_tables:
        raise RuleError(
            f"route target {target} is mapped to {vrf!r}, which is no VRF here",
            "list them with: ip vrf",
        )
    return host.vrf_tables[vrf]


def route_of(rule: Rule, settings: Settings, host: Host) -> Route | None:
    """A route target outranks a next hop, and that an indirection."""
    actions = rule.actions
    if target := actions.redirect_vrf:
        table = table_of(target, settings, host)
        if table is None:
            fix = f"map it with --vrf {target}=VRF_OR_TABLE"
            raise RuleError(f"route target {target} is not mapped", fix)
        return Route(table=table)
    if (hop := actions.redirect_ip) and hop.address.version == rule.family.version:
        return Route(address=hop.address, copy=hop.copy)
    if indirection := actions.redirect_id:
        addresses = settings.next_hops.get((indirection.id_type, indirection.key), ())
        for address in addresses:
            if address.version == rule.family.version:
                return Route(address=address, copy=indirection.copy)
        name = f"{indirection.id_type}:{indirection.key}".removeprefix("0:")
        raise RuleError(
            f"indirection {name} has no {rule.family.label} next hop",
            f"give it one with --next-hop {name}=ADDRESS",
        )
    return None


def unused_next_hop(rule: Rule) -> str | None:
    """Why the rule's next hop plays no part, if it has one that does not."""
    hop = rule.actions.redirect_ip
    if hop and rule.actions.redirect_vrf:
        return f"next hop {hop.address} is not used: the redirect to a VRF outranks it"
    if hop and hop.address.version != rule.family.version:
        return f"next hop {hop.address} does not apply to {rule.family.label} traffic"
    return None
