"""Putting rules in force, and reading their counters."""

import sys
from pathlib import Path

from fs2kernel.kernel import deploy
from tests.support.rules import rules_of

FS2KERNEL = str(Path(sys.executable).with_name("fs2kernel"))


def enforce(target, devices, *lines, **settings):
    return deploy.apply(rules_of(*lines), devices, target.settings(**settings))


def apply_command(target, device, path):
    return [FS2KERNEL, "apply", str(path), "--dev", device, *target.arguments]


def counts_of(target, device, line):
    """The counters of the rule in force that has the match part of `line`."""
    (rule,) = rules_of(line).rules
    (report,) = deploy.status([device], target.settings())
    return {status.id: status.counts for status in report.rules}[rule.id]
