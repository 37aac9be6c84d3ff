"""The state directory: one file for each load, in a folder for each network namespace."""

import fcntl
import json
import os
import stat
import tempfile
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from fs2kernel.errors import KernelError, RuleError
from fs2kernel.formats.text_reader import parse_rule
from fs2kernel.kernel.devices import namespace_id
from fs2kernel.kernel.driver import Load
from fs2kernel.rules.rule import Rule

FORMAT_VERSION = 1
EDITED = "edited"  # in `Load.details`: the rules are no longer in precedence order
_JOURNAL_SLACK = 50_000
_OTHER_DIRECTORY = "name another directory with --state-dir"


def private_directory(path: Path) -> Path:
    """Create `path`. What is stored there is loaded as root, so nobody else may write it."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError as error:
        raise KernelError(f"cannot create {path}: {error.strerror}", _OTHER_DIRECTORY) from error
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise KernelError(
            f"other users can write {path}",
            f"run: chown {os.geteuid()} {path} && chmod go-w {path}, or {_OTHER_DIRECTORY}",
        )
    return path


def write_atomically(path: Path, content: bytes) -> None:
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix="partial-") as scratch:
            partial = Path(scratch, path.name)
            partial.write_bytes(content)
            partial.replace(path)
    except OSError as error:
        raise KernelError(f"cannot write {path}: {error.strerror}", _OTHER_DIRECTORY) from error


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


class Store:
    def __init__(self, state_dir: Path) -> None:
        self._folder = private_directory(private_directory(state_dir) / f"net-{namespace_id()}")

    def locked(self) -> AbstractContextManager[None]:
        """Wait for any other command in this namespace to finish."""
        return holding(self._folder)

    def read(self, backend: str, token: str, *, intended: bool = False) -> Load | None:
        """None when the file is lost or damaged: the kernel filters without it.

        With `intended`, it includes a batch of edits that may not have reached the kernel.
        """
        path = self._path(backend, token)
        try:
            document = json.loads(path.read_bytes())
            if document["version"] > FORMAT_VERSION:
                raise KernelError(f"{path} is from a newer fs2kernel", "upgrade fs2kernel")
            rules, refused, details = document["rules"], document["refused"], document["details"]
            load = Load(token, backend, dict(rules), list(refused), dict(details))
            _replay(self.journal_path(backend, token), load, intended)
            return load
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, load: Load) -> None:
        document = {
            "version": FORMAT_VERSION,
            "rules": load.rules,
            "refused": load.refused,
            "details": load.details,
        }
        write_atomically(self._path(load.backend, load.token), json.dumps(document).encode())

    def keep_only(self, loads: Collection[tuple[str, str]]) -> None:
        """Delete the files of all loads but these, given as back end and token."""
        kept = {self._path(backend, token) for backend, token in loads}
        kept |= {self.journal_path(backend, token) for backend, token in loads}
        for path in {*self._folder.glob("*.json"), *self._folder.glob("*.journal")} - kept:
            path.unlink(missing_ok=True)

    def journal_path(self, backend: str, token: str) -> Path:
        return self._path(backend, token).with_suffix(".journal")

    def _path(self, backend: str, token: str) -> Path:
        return self._folder / f"{backend}-{token}.json"


class Journal:
    """The edits to a live load, so that none has to rewrite the load's file.

    A batch is two lines: what is intended, and what the driver adds once that is in the kernel.
    So a hook that is killed between the two loses no rule when it starts again.
    """

    def __init__(self, store: Store, backend: str, token: str, rules: int) -> None:
        self._store, self._name = store, (backend, token)
        self._path = store.journal_path(backend, token)
        self._room = rules + _JOURNAL_SLACK

    def intend(
        self, put: dict[str, str], drop: list[str], refused: list[dict[str, Any]] | None
    ) -> None:
        self._append([put, drop, refused])
        self._room -= len(put) + len(drop) + len(refused or ())

    def confirm(self, details: dict[str, dict[str, Any]]) -> None:
        self._append(details)
        if self._room < 0:
            with self._store.locked():
                if load := self._store.read(*self._name):
                    self._store.write(load)
                self._path.unlink(missing_ok=True)
            self._room = (len(load.rules) if load else 0) + _JOURNAL_SLACK

    def _append(self, entry: object) -> None:
        try:
            with self._path.open("ab") as file:
                file.write(json.dumps(entry).encode() + b"\n")
        except OSError as error:
            problem = f"cannot write {self._path}: {error.strerror}"
            raise KernelError(problem, _OTHER_DIRECTORY) from error


def _replay(journal: Path, load: Load, intended: bool) -> None:
    with suppress(FileNotFoundError), journal.open("rb") as file:
        load.details[EDITED] = True
        # A line without its end is being written, or its writer was killed.
        entries = (json.loads(line) for line in file if line.endswith(b"\n"))
        for put, drop, refused in entries:
            details: dict[str, Any] | None = next(entries, {} if intended else None)
            if details is None:
                return
            load.rules.update(put)
            for name, added in details.items():
                load.details[name].update(added)
            for mapping in (load.rules, *(load.details[name] for name in details)):
                for rule_id in drop:
                    mapping.pop(rule_id, None)
            if refused is not None:
                load.refused[:] = refused


def stored_rules(load: Load) -> dict[str, Rule]:
    """By id. A hook's guard rules are left out: their text does not read back."""
    rules = {}
    for rule_id, text in load.rules.items():
        with suppress(RuleError):
            rules[rule_id] = parse_rule(text)[0]
    return rules
