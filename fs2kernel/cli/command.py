"""What all commands share: examples in their help, and `--config`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

import click

from fs2kernel.cli import values


@dataclass(slots=True)
class Invocation:
    """What the failure handler must know, even when the arguments could not be parsed."""

    as_json: bool = False


def examples(*lines: str) -> str:
    return "\n".join(("\b", "Examples:", *(f"  {line}" for line in lines)))


def subcommand(name: str, *usage: str) -> Callable[[Callable[..., Any]], click.Command]:
    def build(function: Callable[..., Any]) -> click.Command:
        command = click.command(name, epilog=examples(*usage))(function)
        command.params.append(config_option())
        return command

    return build


def config_option() -> click.Option:
    return click.Option(
        ["--config"],
        type=click.Path(path_type=Path, readable=False),
        metavar="FILE",
        is_eager=True,
        expose_value=False,
        callback=_take_defaults,
        help="Take options from this TOML file. Flags win.",
    )


def _take_defaults(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    if path is None:
        return
    from fs2kernel.config import read_config

    commands = cast(click.Group, context.find_root().command).commands
    options = {name: _configurable(command) for name, command in commands.items()}
    schema = {
        name: {key: partial(_read_option, option) for key, option in by_key.items()}
        for name, by_key in options.items()
    }
    defaults = {
        name: {
            str(options[name][key].name): list(value.items()) if isinstance(value, dict) else value
            for key, value in given.items()
        }
        for name, given in read_config(path, schema).items()
    }
    context.default_map = defaults[str(context.command.name)] if context.parent else defaults


def _configurable(command: click.Command) -> dict[str, click.Option]:
    return {
        max(option.opts, key=len).removeprefix("--"): option
        for option in command.params
        if isinstance(option, click.Option) and option.expose_value
    }


def _read_option(option: click.Option, value: Any, directory: Path) -> Any:
    if isinstance(option.type, values.Entries):
        return _read_entries(option.type, value)
    if not option.multiple:
        return _read_value(option.type, value, directory)
    if value == [] and str(option.name).startswith("allow_"):
        raise ValueError("an empty list would not mean 'none'; list some, or leave the key out")
    return [_read_value(option.type, item, directory) for item in _listed(value)]


def _read_entries(kind: values.Entries, value: Any) -> dict[Any, Any]:
    """A table, or the flag's own KEY=VALUE texts."""
    if isinstance(value, dict):
        entries = [_read_entry(kind, key, item) for key, item in kind.flattened(value).items()]
    else:
        entries = [_read_value(kind, item, Path()) for item in _listed(value)]
    try:
        return kind.mapping(entries)
    except click.BadParameter as error:
        raise ValueError(error.message) from None


def _read_entry(kind: values.Entries, key: str, value: Any) -> Any:
    try:
        if not all(type(item) in (str, int) for item in _listed(value)):
            raise ValueError(f"expected text in quotes or a whole number, not {value!r}")
        return _read_value(kind, f"{key}={','.join(map(str, _listed(value)))}", Path())
    except ValueError as error:
        raise ValueError(f"key {key!r}: {error}") from None


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _read_value(kind: "click.ParamType[Any]", value: Any, directory: Path) -> Any:
    from fs2kernel.config import suggestion

    if isinstance(kind, click.types.BoolParamType):
        expected, fits = "true or false", isinstance(value, bool)
    elif isinstance(kind, click.types.FloatParamType):
        expected, fits = "a number", type(value) in (int, float)
    elif isinstance(kind, click.types.IntParamType):
        expected, fits = "a whole number", type(value) is int
    elif isinstance(kind, values.MarkMask):
        expected, fits = "a number such as 0xffff0000", type(value) in (int, str)
    elif isinstance(kind, values.Tunnel) and isinstance(value, list):
        return _read_value(kind, ",".join(map(str, value)), directory)
    else:
        expected, fits = "text in quotes", isinstance(value, str)
    if not fits:
        raise ValueError(f"expected {expected}, not {value!r}")
    if isinstance(kind, click.Path) and value != "-":
        value = str(directory / value)
    try:
        return kind.convert(value, None, None)
    except click.BadParameter as error:
        if isinstance(kind, click.Choice):
            raise ValueError(f"{value!r} is unknown; {suggestion(value, kind.choices)}") from None
        raise ValueError(error.message) from None
