from typing import Any

from fs2kernel import api
from fs2kernel.cli import options, output
from fs2kernel.cli.command import subcommand
from fs2kernel.cli.progress_bar import progress_bar
from fs2kernel.cli.status import policer_text
from fs2kernel.kernel.reports import Applied, DeviceChange
from fs2kernel.settings import Settings


@subcommand(
    "apply",
    "sudo fs2kernel apply attack.rules --dev eth0",
    "sudo fs2kernel apply attack.rules --dev eth0 --dev eth1 --backend nft",
    "sudo fs2kernel apply new.rules --dev eth0 --dry-run",
)
@options.devices("An interface to filter on. Repeat for more.", required=True)
@options.switch("dry-run", help="Show what would change, and change nothing.")
@options.keep_going
@options.switch("allow-empty", help="Take input with no rule, which removes those in force.")
@options.as_json
@options.with_settings()
@options.rule_files
def command(
    load: options.Loader,
    devices: tuple[str, ...],
    as_json: bool,
    settings: Settings,
    **switches: bool,
) -> None:
    """Make these rules the whole rule set of some interfaces.

    The change is atomic, and all or nothing: after any error the rules in force stay in force.
    FILE may be - for standard input.
    """
    with progress_bar():
        applied = api.apply(load(), devices, settings, **switches)
    output.warnings(applied.warnings)
    output.refusals(applied.refused)
    if as_json:
        output.document(_document(applied))
        return
    output.say(headline(applied))
    for change in applied.devices:
        output.say(_summary(change))
        if applied.dry_run:
            for sign, rules in (("-", change.removed), ("+", change.added), ("~", change.changed)):
                output.lines(f"{sign} {rule.id}  {rule.text}" for rule in rules)


def headline(applied: Applied) -> str:
    verb = "Would apply" if applied.dry_run else "Applied"
    strategy = f", {applied.strategy} strategy" if applied.strategy else ""
    policer = f" Rates use the {policer_text(applied.policer)}." if applied.policer else ""
    refused = f" {len(applied.refused):,} refused." if applied.refused else ""
    rules = output.count(applied.rules, "rule")
    return f"{verb} {rules} with {applied.backend}{strategy} ({applied.why}).{policer}{refused}"


def _summary(change: DeviceChange) -> str:
    mode = f" ({change.mode} mode)" if change.mode else ""
    return (
        f"{change.name}{mode}: {len(change.added):,} added, {len(change.removed):,} removed, "
        f"{len(change.changed):,} changed, {change.unchanged:,} unchanged"
    )


def _document(applied: Applied) -> dict[str, Any]:
    return {
        "backend": applied.backend,
        "why": applied.why,
        "strategy": applied.strategy,
        "policer": applied.policer,
        "dry_run": applied.dry_run,
        "rule_count": applied.rules,
        "devices": [
            {
                "name": change.name,
                "mode": change.mode,
                "added": [rule._asdict() for rule in change.added],
                "removed": [rule._asdict() for rule in change.removed],
                "changed": [rule._asdict() for rule in change.changed],
                "unchanged": change.unchanged,
            }
            for change in applied.devices
        ],
        "refused": output.refusals_json(applied.refused),
        "warnings": applied.warnings,
    }
