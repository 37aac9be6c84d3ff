"""Every error that reaches a user. The class says whose fault it was."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Refusal:
    """One rule that is not taken, and why."""

    where: str  # "FILE:LINE", or the file and the entry where a format has no lines
    reason: str
    rule_id: str | None = None  # known once the match part has been read
    text: str | None = None  # the rule, as far as it can be named

    def __str__(self) -> str:
        name = " ".join(filter(None, (self.rule_id, self.text and f"({self.text})")))
        return ": ".join(filter(None, (self.where, name and f"rule {name}", self.reason)))


class Fs2KernelError(Exception):
    """`fix`, where there is one, is the command or change that mends the fault."""

    exit_status = 1

    def __init__(self, message: str, fix: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.fix = fix

    def __str__(self) -> str:
        return f"{self.message}; {self.fix}" if self.fix else self.message


class RuleError(Fs2KernelError):
    """A rule, or the file that holds it, is bad."""


class RefusedRulesError(RuleError):
    """Some rules of a set were refused, so none is used."""

    def __init__(self, refused: Sequence[Refusal]) -> None:
        others = f" (and {len(refused) - 1} more)" if len(refused) > 1 else ""
        super().__init__(f"{refused[0]}{others}")
        self.refused = tuple(refused)


class UsageError(Fs2KernelError):
    """An argument or a setting is bad."""

    exit_status = 2


class KernelError(Fs2KernelError):
    """The kernel or the toolchain refused, or is missing something."""

    exit_status = 3
