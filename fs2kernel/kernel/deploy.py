"""Make a rule set the one in force, report on it, and take it away, on either back end."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, replace

from fs2kernel import progress
from fs2kernel.errors import KernelError, Refusal, RefusedRulesError, UsageError
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.kernel import devices as interfaces
from fs2kernel.kernel.driver import Counters, Counts, Device, Driver, Load, Prepared
from fs2kernel.kernel.reports import Applied, DeviceChange, DeviceStatus, RuleLine, RuleStatus
from fs2kernel.kernel.state import Store
from fs2kernel.kernel.survey import Installed, Survey
from fs2kernel.lower.form import Program
from fs2kernel.lower.lint import warnings_for
from fs2kernel.lower.program import lower
from fs2kernel.rules.rule import RuleSet
from fs2kernel.settings import Settings


def apply(
    rule_set: RuleSet,
    devices: Sequence[str],
    settings: Settings,
    *,
    keep_going: bool = False,
    dry_run: bool = False,
) -> Applied:
    if not devices:
        raise UsageError("no interface is named", "name one with --dev")
    program = lower(rule_set, settings)
    if program.refused and not keep_going:
        raise RefusedRulesError(program.refused)
    interfaces.require_privilege()
    store = Store(settings.state_dir)
    with store.locked():
        survey = Survey(store)
        targets = interfaces.named(devices, survey.devices)
        try:
            return _apply_on_first_that_works(program, targets, survey, dry_run)
        finally:
            Survey(store).forget_unused()


def status(devices: Sequence[str], settings: Settings) -> list[DeviceStatus]:
    interfaces.require_privilege()
    store = Store(settings.state_dir)
    with store.locked():
        survey = Survey(store)
        report: list[DeviceStatus] = []
        for device in interfaces.named(devices, survey.devices) or survey.devices:
            found = [_device_status(device, item, survey) for item in survey.on(device)]
            report += found or ([DeviceStatus(device.name)] if devices else [])
        return report


def flush(devices: Sequence[str], settings: Settings) -> list[str]:
    """Returns the names of the devices that carried rules."""
    interfaces.require_privilege()
    store = Store(settings.state_dir)
    with store.locked():
        survey = Survey(store)
        targets = interfaces.named(devices, survey.devices) or survey.devices
        for driver in survey.drivers.values():
            driver.remove(targets)
        Survey(store).forget_unused()
        return [device.name for device in targets if survey.on(device)]


def _apply_on_first_that_works(
    program: Program, targets: list[Device], survey: Survey, dry_run: bool
) -> Applied:
    wanted = program.settings.backend
    if wanted != "auto":
        return _apply_on(survey.drivers[wanted], "as asked", program, targets, survey, dry_run)
    try:
        return _apply_on(survey.drivers["xdp"], "it works here", program, targets, survey, dry_run)
    except KernelError as xdp_error:
        why = f"XDP does not work here: {xdp_error}"
    try:
        return _apply_on(survey.drivers["nft"], why, program, targets, survey, dry_run)
    except KernelError as error:
        raise KernelError(f"{why}. Nor does nftables: {error.message}", error.fix) from error


def _apply_on(
    driver: Driver, why: str, program: Program, targets: list[Device], survey: Survey, dry_run: bool
) -> Applied:
    rules = progress.track(program.rules, "Naming rules")
    texts = {item.id: rule_text(item.rule) for item in rules}
    warnings = [*program.warnings, *warnings_for(program.rules)]
    before = {device: survey.rules_on(device) for device in targets}
    with closing(_prepare(driver, program, targets, survey)) as prepared:
        if not dry_run:
            # The file comes first, so that whatever is in the kernel can be explained.
            refused = [asdict(refusal) for refusal in program.refused]
            survey.store.write(Load(prepared.token, driver.name, texts, refused, prepared.details))
            prepared.activate()
    modes: dict[Device, str] = {}
    if not dry_run:
        warnings += _remove_other_backends(driver, targets, survey)
        modes = {device: found.mode for device, found in driver.attachments(targets).items()}
    return Applied(
        backend=driver.name,
        why=why,
        strategy=prepared.details.get("strategy"),
        rules=len(texts),
        devices=tuple(_change(item.name, modes.get(item), before[item], texts) for item in targets),
        refused=program.refused,
        warnings=(*warnings, *prepared.warnings),
        dry_run=dry_run,
    )


def _prepare(driver: Driver, program: Program, targets: list[Device], survey: Survey) -> Prepared:
    """Counters go on from a load that this one replaces on all its devices."""
    for installed in survey.installed:
        if set(installed.modes) <= set(targets) and (load := survey.load(installed)):
            if installed.driver is driver:
                return driver.prepare(program, targets, load, Counters())
            return driver.prepare(program, targets, None, installed.driver.counters(load))
    return driver.prepare(program, targets, None, Counters())


def _remove_other_backends(driver: Driver, targets: list[Device], survey: Survey) -> list[str]:
    """The new rules are in force by now, so a failure here is no reason to try another way."""
    warnings = []
    for other in {item.driver for device in targets for item in survey.on(device)} - {driver}:
        try:
            other.remove(targets)
        except KernelError as error:
            warnings.append(f"the earlier {other.name} rules are still in force too: {error}")
    return warnings


def _change(name: str, mode: str | None, old: dict[str, str], new: dict[str, str]) -> DeviceChange:
    added = tuple(RuleLine(*line) for line in new.items() if line[0] not in old)
    removed = tuple(RuleLine(*line) for line in old.items() if line[0] not in new)
    changed = tuple(RuleLine(key, text) for key, text in new.items() if old.get(key, text) != text)
    return DeviceChange(name, mode, added, removed, changed, len(new) - len(added) - len(changed))


def _device_status(device: Device, installed: Installed, survey: Survey) -> DeviceStatus:
    report = DeviceStatus(
        device.name,
        installed.driver.name,
        installed.modes[device],
        shared_with=tuple(other.name for other in installed.modes if other != device),
    )
    load = survey.load(installed)
    if load is None:
        lost = "rules are in force, but the state directory does not describe them; check"
        return replace(report, warnings=(f"{lost} --state-dir, or apply them again",))
    counters, nothing = installed.driver.counters(load), Counts()
    return replace(
        report,
        strategy=load.details.get("strategy"),
        rules=tuple(
            RuleStatus(rule_id, text, counters.rules.get(rule_id, nothing))
            for rule_id, text in load.rules.items()
        ),
        refused=tuple(
            Refusal(item["where"] or "", item["reason"] or "", item["rule_id"], item["text"])
            for item in load.refused
        ),
        long_chains=counters.long_chains,
    )
