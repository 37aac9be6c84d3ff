"""Where the example files are: inside the package in a wheel, beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def example(name: str) -> Path:
    packaged = _PACKAGE / "examples"
    return (packaged if packaged.is_dir() else _PACKAGE.parent / "examples") / name
