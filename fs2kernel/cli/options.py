"""Options that several commands take."""

import math
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Any, get_args

import click

from fs2kernel import api, settings
from fs2kernel.cli.command import Invocation
from fs2kernel.formats.loader import FORMATS
from fs2kernel.rules.rule import RuleSet

Function = Callable[..., Any]
Decorator = Callable[[Function], Function]
Loader = Callable[[], RuleSet]

_DEFAULTS = settings.Settings()


class _Seconds(click.types.FloatParamType):
    name = "seconds"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        seconds = super().convert(value, param, ctx)
        if not 0 < seconds < math.inf:
            self.fail(f"{value} is not a number of seconds above zero", param, ctx)
        return seconds


def path_type() -> click.Path:
    """Whoever opens the file reports what is wrong with it."""
    return click.Path(path_type=Path, readable=False)


def switch(name: str, *declarations: str, **details: Any) -> Decorator:
    """A flag with its opposite, so that the command line can undo the configuration file."""
    return click.option(f"--{name}/--no-{name}", *declarations, default=False, **details)


def _choice(literal: object) -> "click.Choice[str]":
    return click.Choice(get_args(literal), case_sensitive=False)


# One entry for each field of Settings.
_SETTINGS: dict[str, dict[str, Any]] = {
    "backend": {"type": _choice(settings.Backend), "help": "auto takes XDP where it works."},
    "strategy": {
        "type": _choice(settings.Strategy),
        "help": "XDP: rules as comparisons (code), or in an index (table).",
    },
    "attach": {
        "type": _choice(settings.AttachMode),
        "help": "XDP: run in the driver, or after it (generic).",
    },
    "long_chains": {
        "type": _choice(settings.LongChains),
        "help": "IPv6 header chains too long to walk: drop the packet, or match on what was read.",
    },
    "burst": {"type": _Seconds(), "help": "Seconds of traffic that a rate limit passes at once."},
    "state_dir": {
        "type": path_type(),
        "metavar": "DIR",
        "envvar": "FS2KERNEL_STATE_DIR",
        "show_envvar": True,
        "help": "Where the text of the rules in force is kept.",
    },
}


def with_settings(*names: str) -> Decorator:
    """Options for these fields of Settings, or for all. The command receives `settings`."""
    chosen = names or tuple(_SETTINGS)

    def decorate(function: Function) -> Function:
        @wraps(function)
        def gather(**arguments: Any) -> Any:
            values = {name: arguments.pop(name) for name in chosen}
            return function(settings=settings.Settings(**values), **arguments)

        for name in reversed(chosen):
            flag = f"--{name.replace('_', '-')}"
            default = getattr(_DEFAULTS, name)
            click.option(flag, default=default, show_default=True, **_SETTINGS[name])(gather)
        return gather

    return decorate


def rule_files(function: Function) -> Function:
    """The command receives `load`, which reads the files."""

    @click.argument("files", metavar="FILE...", nargs=-1, required=True)
    @click.option(
        "--format",
        type=click.Choice(list(FORMATS), case_sensitive=False),
        help="The format of the files.  [default: detected]",
    )
    @switch("before-peer-loss", help="From a file of events, take the table before a peer's loss.")
    @wraps(function)
    def gather(files: list[str], format: str | None, before_peer_loss: bool, **others: Any) -> Any:
        load = partial(api.load, *files, format=format, before_peer_loss=before_peer_loss)
        # The rules live until the command ends, so there is nothing to collect before then.
        with api.collector_paused():
            return function(load=load, **others)

    return gather


def devices(help: str, *, required: bool = False) -> Decorator:
    return click.option(
        "--dev", "devices", metavar="IF", multiple=True, required=required, help=help
    )


def _note_json(context: click.Context, _: click.Parameter, as_json: bool) -> bool:
    context.ensure_object(Invocation).as_json = as_json
    return as_json


as_json = switch("json", "as_json", callback=_note_json, help="Print one JSON document.")
keep_going = switch("keep-going", help="Report bad rules and use the others.")
all_rows = switch("all", "all_rows", help="List every rule, however many there are.")
