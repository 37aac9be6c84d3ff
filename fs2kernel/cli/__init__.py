"""The command line: arguments in, tables out. Rich and the heavy layers load when first used."""

from fs2kernel.cli.app import main

__all__ = ["main"]
