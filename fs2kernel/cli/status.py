from typing import Any

from fs2kernel import api
from fs2kernel.cli import options, output
from fs2kernel.cli.command import subcommand
from fs2kernel.cli.tables import MAX_ROWS, RuleRow, rule_table
from fs2kernel.kernel.reports import DeviceStatus, RuleStatus
from fs2kernel.settings import Settings

_APN_COUNTERS = {
    "apn_written": "got an ID",
    "apn_oversize": "would have outgrown the MTU",
    "apn_unwritable": "had no place for an ID, and passed unchanged",
}


@subcommand("status", "sudo fs2kernel status", "sudo fs2kernel status --dev eth0 --json")
@options.devices("Only this interface. Repeat for more.")
@options.all_rows
@options.as_json
@options.with_settings("state_dir")
def command(devices: tuple[str, ...], all_rows: bool, as_json: bool, settings: Settings) -> None:
    """Show the rules in force, their counters, and those refused."""
    with api.collector_paused():
        found = api.status(devices, settings)
        if as_json:
            output.document({"devices": [_document(device) for device in found]})
            return
    if not found:
        output.say("No rules are in force.")
    for number, device in enumerate(found):
        if number:
            output.say("")
        show_device(device, all_rows)


def show_device(device: DeviceStatus, all_rows: bool = False) -> None:
    output.warnings(device.warnings)
    if device.backend is None:
        output.say(f"{device.name}: no rules")
        return
    how = [device.backend, device.mode and f"{device.mode} mode"]
    how += [device.strategy and f"{device.strategy} strategy"]
    how += [policer_text(device.policer)]
    rules = output.count(len(device.rules), "rule")
    output.say(f"{device.name}: {rules} on {', '.join(filter(None, how))}")
    if device.shared_with:
        output.say(f"Counters and rates are shared with {', '.join(device.shared_with)}.")
    rule_table([_row(rule) for rule in device.rules], all_rows)
    troubles = [f"trouble: rule {rule.id}: {rule.trouble}" for rule in device.rules if rule.trouble]
    _some_of(troubles, "have trouble", all_rows)
    if device.long_chains:
        packets = output.count(device.long_chains, "IPv6 packet")
        output.say(f"{packets} had more extension headers than are walked.")
    for name, fate in _APN_COUNTERS.items():
        if count := getattr(device, name):
            output.say(f"APN: {output.count(count, 'packet')} {fate}.")
    _some_of([f"refused: {refusal}" for refusal in device.refused], "were refused", all_rows)


def policer_text(policer: str | None) -> str:
    return f"{policer} policer" if policer else ""


def _some_of(lines: list[str], state: str, all_rows: bool) -> None:
    shown = lines if all_rows else lines[:MAX_ROWS]
    output.lines(shown)
    if hidden := len(lines) - len(shown):
        output.say(f"{hidden:,} more {state}; --all lists every one.")


def _passed_and_dropped(rule: RuleStatus) -> tuple[int, int] | tuple[None, None]:
    """By all of the rule's limiters. A tc policer meets what the in-path limiter let through."""
    counts, policed = rule.counts, rule.policed
    if policed:
        return policed.passed, counts.over_packets + policed.dropped
    if rule.limiters or counts.over_packets:
        return counts.packets - counts.over_packets, counts.over_packets
    return None, None


def _row(rule: RuleStatus) -> RuleRow:
    passed, dropped = _passed_and_dropped(rule)
    note = ""
    if passed is not None:
        limiters = "+".join(rule.limiters) or "inline"
        note = f"  # {limiters}: {passed:,} passed, {dropped:,} dropped over the rate"
    return RuleRow(rule.id, rule.counts.packets, rule.counts.bytes, rule.text + note)


def _rule_document(rule: RuleStatus) -> dict[str, Any]:
    passed, dropped = _passed_and_dropped(rule)
    return {
        "id": rule.id,
        "text": rule.text,
        **rule.counts._asdict(),
        "limiters": rule.limiters,
        "passed": passed,
        "dropped": dropped,
        "trouble": rule.trouble,
    }


def _document(device: DeviceStatus) -> dict[str, Any]:
    return {
        "name": device.name,
        "backend": device.backend,
        "mode": device.mode,
        "strategy": device.strategy,
        "policer": device.policer,
        "rules": [_rule_document(rule) for rule in device.rules],
        "refused": output.refusals_json(device.refused),
        "long_chains": device.long_chains,
        **{name: getattr(device, name) for name in _APN_COUNTERS},
        "shared_with": device.shared_with,
        "warnings": device.warnings,
    }
