"""The watcher: a detached process that undoes a change unless it is confirmed.

It reads a `Job` as a line of JSON, and answers with one line: READY, or why it cannot serve.
After the switch it reads the tokens of the new loads. Time runs from then, or from the moment
that the command died.
"""

import json
import os
import signal
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from fs2kernel.errors import Fs2KernelError, KernelError, Refusal
from fs2kernel.formats.loader import read_rules
from fs2kernel.formats.text_writer import GUARD_ENDING
from fs2kernel.kernel import deploy, stored_settings
from fs2kernel.kernel.devices import all_devices
from fs2kernel.kernel.driver import Load
from fs2kernel.kernel.pending import Pending
from fs2kernel.kernel.state import Store
from fs2kernel.kernel.survey import Survey
from fs2kernel.rules.rule import RuleSet
from fs2kernel.settings import Settings

READY = "ready"
_POLL = 0.1

Tokens = dict[str, list[str]]  # by interface index, which JSON makes text


class Earlier(TypedDict):
    ifindexes: list[int]
    load: dict[str, Any] | None  # None: these devices had no rules


class Job(TypedDict):
    change: str
    seconds: float
    state_dir: str
    tokens: Tokens
    earlier: list[Earlier]


class _Recipe(NamedTuple):
    rules: RuleSet
    settings: Settings


def tokens_in(survey: Survey) -> Tokens:
    return {
        str(device.ifindex): [f"{item.driver.name}-{item.token}" for item in survey.on(device)]
        for device in survey.devices
    }


def tokens_now(state_dir: Path) -> Tokens:
    store = Store(state_dir)
    with store.locked():
        return tokens_in(Survey(store))


def _recipe(load: Load, state_dir: Path) -> _Recipe:
    settings = stored_settings.from_json(load.details.get("settings"), state_dir)
    if settings is None:
        raise KernelError("the settings of the rules in force were not recorded")
    texts = {key: text for key, text in load.rules.items() if not text.endswith(GUARD_ENDING)}
    read = read_rules("\n".join(texts.values()), "<rollback>", "text")
    if read.refused or {rule.id for rule in read.rules} != texts.keys():
        raise KernelError("the rules in force cannot be read back from their record")
    refused = tuple(
        Refusal(item["where"] or "", item["reason"] or "", item["rule_id"], item["text"])
        for item in load.refused
    )
    backend: Any = load.backend
    return _Recipe(RuleSet(read.rules, refused), replace(settings, backend=backend))


@dataclass(slots=True)
class _Watcher:
    job: Job
    state_dir: Path
    pending: Pending
    recipes: list[tuple[list[int], _Recipe | None]]

    def wait(self) -> None:
        """Being told to end is no confirmation, so SIGTERM only brings the rollback forward."""
        deadline = time.monotonic() + self.job["seconds"]
        while self.pending.waiting(self.job["change"]):
            left = deadline - time.monotonic()
            if left <= 0 or signal.sigtimedwait([signal.SIGTERM], min(left, _POLL)):
                return

    def roll_back(self, applied: Tokens | None) -> None:
        """`applied` is None if the command died before it could tell."""
        now, before = tokens_now(self.state_dir), self.job["tokens"]
        waiting = self.pending.waiting(self.job["change"])
        due = {
            device.ifindex: device.name
            for device in all_devices()
            if device.ifindex in waiting
            and now.get(key := str(device.ifindex)) != before.get(key)
            # A hook may have taken the device over.
            and (applied is None or now.get(key) == applied.get(key))
        }
        failures = []
        for ifindexes, recipe in self.recipes:
            if names := [due[ifindex] for ifindex in ifindexes if ifindex in due]:
                try:
                    self._restore(names, recipe)
                except Fs2KernelError as error:
                    failures.append(f"{', '.join(names)}: {error}")
        if failures:
            raise KernelError("; ".join(failures))

    def _restore(self, names: list[str], recipe: _Recipe | None) -> None:
        if recipe is None:
            deploy.flush(names, Settings(state_dir=self.state_dir))
            return
        try:
            applied = deploy.apply(recipe.rules, names, recipe.settings, keep_going=True)
        except Fs2KernelError as error:
            # The unconfirmed rules may be what keeps the operator out: they go in any case.
            self._restore(names, None)
            raise KernelError(f"no rules are in force, because {error}") from error
        if lost := [item for item in applied.refused if item not in recipe.rules.refused]:
            raise KernelError(f"{len(lost)} of the rules did not return; the first: {lost[0]}")


def _prepare(job: Job) -> _Watcher:
    state_dir = Path(job["state_dir"])
    recipes = [
        (item["ifindexes"], _recipe(Load(**item["load"]), state_dir) if item["load"] else None)
        for item in job["earlier"]
    ]
    return _Watcher(job, state_dir, Pending(state_dir), recipes)


def main() -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    if os.fork():  # so that whoever started it has no child to reap
        os._exit(0)
    try:
        watcher = _prepare(json.loads(sys.stdin.readline()))
    except Fs2KernelError as error:
        print(error.message)
        return
    pending, change = watcher.pending, watcher.job["change"]
    print(READY, flush=True)
    told = sys.stdin.readline()
    watcher.wait()
    if pending.waiting(change):
        with pending.locked():
            try:
                watcher.roll_back(json.loads(told) if told.endswith("\n") else None)
            except (Fs2KernelError, OSError) as error:
                pending.note_failure(str(error))
            finally:
                pending.end(change)


if __name__ == "__main__":
    main()
