"""The functions of the public API. Each imports its layer when called, to keep start-up short."""

import gc
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from fs2kernel.errors import Refusal, RefusedRulesError, RuleError, UsageError
from fs2kernel.kernel.reports import Applied, DeviceStatus
from fs2kernel.rules.evaluator import Evaluator, Outcome
from fs2kernel.rules.rule import RuleSet
from fs2kernel.settings import Settings


@dataclass(frozen=True, slots=True)
class Compiled:
    source: str  # an nftables ruleset, or one C file
    refused: tuple[Refusal, ...]
    warnings: tuple[str, ...]


@contextmanager
def collector_paused() -> Iterator[None]:
    """Rules hold no cycles, and the collector would walk a large set again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@collector_paused()
def load(
    *paths: str | os.PathLike[str], format: str | None = None, before_peer_loss: bool = False
) -> RuleSet:
    """Read rule files; "-" is standard input. Bad rules are in `refused`, and raise nothing."""
    from fs2kernel.formats.loader import load_rules

    return load_rules(paths, format, before_peer_loss=before_peer_loss)


@collector_paused()
def loads(data: str | bytes, *, name: str = "<string>", format: str | None = None) -> RuleSet:
    """Like `load`, for what a file would hold. `name` stands for the file in messages."""
    from fs2kernel.formats.loader import read_rules

    return read_rules(data, name, format)


@collector_paused()
def compile(
    rules: RuleSet, settings: Settings, *, devices: Sequence[str] = (), keep_going: bool = False
) -> Compiled:
    """What `apply` would load on `settings.backend`. Only nftables names `devices` in it."""
    from fs2kernel.lower.program import lower

    if settings.backend not in ("nft", "xdp"):
        raise UsageError("compiling needs a back end", "choose nft or xdp")
    program = lower(rules, settings)
    if program.refused and not keep_going:
        raise RefusedRulesError(program.refused)
    if settings.backend == "nft":
        from fs2kernel.backends.nft import compile_ruleset

        source = compile_ruleset(program, _names(devices))
    else:
        from fs2kernel.backends.xdp import compile_c

        source = compile_c(program)
    return Compiled(source, program.refused, program.warnings)


def explain(
    rules: RuleSet, frames: Iterable[bytes], settings: Settings | None = None
) -> Iterator[Outcome]:
    """What the rules do to each Ethernet frame. Refused rules take no part."""
    drop_long_chains = (settings or Settings()).long_chains == "drop"
    return map(Evaluator(rules.rules, drop_long_chains=drop_long_chains).evaluate, frames)


@collector_paused()
def apply(
    rules: RuleSet,
    devices: Sequence[str],
    settings: Settings | None = None,
    *,
    keep_going: bool = False,
    dry_run: bool = False,
    allow_empty: bool = False,
) -> Applied:
    """Make `rules` the whole rule set of `devices`, atomically. On an error, nothing changes."""
    from fs2kernel.kernel import deploy

    if not allow_empty:
        _require_a_rule(rules, settings or Settings())
    return deploy.apply(
        rules, _names(devices), settings or Settings(), keep_going=keep_going, dry_run=dry_run
    )


def status(devices: Sequence[str] = (), settings: Settings | None = None) -> list[DeviceStatus]:
    """The rules in force, with their counters; by default, on all devices that carry any."""
    from fs2kernel.kernel import deploy

    return deploy.status(_names(devices), settings or Settings())


def flush(devices: Sequence[str] = (), settings: Settings | None = None) -> list[str]:
    """Remove what fs2kernel installed, by default everywhere. Returns the devices cleared."""
    from fs2kernel.kernel import deploy

    return deploy.flush(_names(devices), settings or Settings())


def _names(devices: Sequence[str]) -> list[str]:
    # A lone name is a sequence of strings too, and would be read letter by letter.
    return [devices] if isinstance(devices, str) else list(dict.fromkeys(devices))


def _require_a_rule(rules: RuleSet, settings: Settings) -> None:
    """An empty file, or one of nothing but bad rules, must not lift the filter by accident."""
    from fs2kernel.lower.program import lower

    if any(lower(RuleSet((rule,)), settings).rules for rule in rules.rules):
        return
    if refused := lower(rules, settings).refused:
        error = RefusedRulesError(refused)
        error.fix = "mend the input; with no good rule left, --keep-going also needs --allow-empty"
        raise error
    raise RuleError(
        "; ".join(("there is no rule to apply, so nothing was changed", *rules.warnings)),
        "pass --allow-empty to remove the rules in force",
    )
