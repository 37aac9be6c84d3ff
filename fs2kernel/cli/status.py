from typing import Any

from fs2kernel import api
from fs2kernel.cli import options, output
from fs2kernel.cli.command import subcommand
from fs2kernel.cli.tables import MAX_ROWS, RuleRow, rule_table
from fs2kernel.kernel.reports import DeviceStatus, RuleStatus
from fs2kernel.settings import Settings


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
    rules = output.count(len(device.rules), "rule")
    output.say(f"{device.name}: {rules} on {', '.join(filter(None, how))}")
    if device.shared_with:
        output.say(f"Counters and rates are shared with {', '.join(device.shared_with)}.")
    rule_table([_row(rule) for rule in device.rules], all_rows)
    if device.long_chains:
        packets = output.count(device.long_chains, "IPv6 packet")
        output.say(f"{packets} had more extension headers than are walked.")
    shown = device.refused if all_rows else device.refused[:MAX_ROWS]
    output.lines(f"refused: {refusal}" for refusal in shown)
    if hidden := len(device.refused) - len(shown):
        output.say(f"{hidden:,} more were refused; --all lists every one.")


def _row(rule: RuleStatus) -> RuleRow:
    over = rule.counts.over_packets
    note = f"  # {over:,} dropped over the rate" if over else ""
    return RuleRow(rule.id, rule.counts.packets, rule.counts.bytes, rule.text + note)


def _document(device: DeviceStatus) -> dict[str, Any]:
    return {
        "name": device.name,
        "backend": device.backend,
        "mode": device.mode,
        "strategy": device.strategy,
        "rules": [
            {"id": rule.id, "text": rule.text, **rule.counts._asdict()} for rule in device.rules
        ],
        "refused": output.refusals_json(device.refused),
        "long_chains": device.long_chains,
        "shared_with": device.shared_with,
        "warnings": device.warnings,
    }
