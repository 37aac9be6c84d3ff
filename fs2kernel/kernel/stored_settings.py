"""Settings as JSON, so that a load can be made again as it was."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from typing import Any

from fs2kernel.rules.actions import RouteTarget
from fs2kernel.rules.codepoints import CodePoints
from fs2kernel.settings import Settings

# What JSON lacks is written as {kind: content}.
_KINDS: dict[str, Callable[[Any], Any]] = {
    "address": ip_address,
    "range": lambda bounds: range(*bounds),
    "mapping": dict,
    "RouteTarget": lambda pairs: RouteTarget(**dict(pairs)),
    "CodePoints": lambda pairs: CodePoints(**dict(pairs)),
}


def to_json(settings: Settings) -> dict[str, Any]:
    """All but the state directory, which is wherever this is found."""
    names = (field.name for field in fields(settings) if field.name != "state_dir")
    return {name: _encode(getattr(settings, name)) for name in names}


def from_json(document: Any, state_dir: Path) -> Settings | None:
    """None when it is absent or damaged."""
    try:
        values = {name: _decode(value) for name, value in document.items()}
        return Settings(state_dir=state_dir, **values)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None


def _encode(value: Any) -> Any:
    match value:
        case IPv4Address() | IPv6Address():
            return {"address": str(value)}
        case range():
            return {"range": [value.start, value.stop, value.step]}
        case Mapping():
            return {"mapping": _encode(list(value.items()))}
        case RouteTarget() | CodePoints():
            pairs = [(field.name, getattr(value, field.name)) for field in fields(value)]
            return {type(value).__name__: _encode(pairs)}
        case tuple() | list():
            return [_encode(item) for item in value]
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decode, value))
    if isinstance(value, dict):
        ((kind, content),) = value.items()
        return _KINDS[kind](_decode(content))
    return value
