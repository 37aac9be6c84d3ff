"""The state directory: one file for each load, in a folder for each network namespace."""

import fcntl
import json
import os
import stat
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from fs2kernel.errors import KernelError
from fs2kernel.kernel.devices import namespace_id
from fs2kernel.kernel.driver import Load

FORMAT_VERSION = 1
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


class Store:
    def __init__(self, state_dir: Path) -> None:
        self._folder = private_directory(private_directory(state_dir) / f"net-{namespace_id()}")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Wait for any other command in this namespace to finish."""
        descriptor = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def read(self, backend: str, token: str) -> Load | None:
        """None when the file is lost or damaged: the kernel filters without it."""
        path = self._path(backend, token)
        try:
            document = json.loads(path.read_bytes())
            if document["version"] > FORMAT_VERSION:
                raise KernelError(f"{path} is from a newer fs2kernel", "upgrade fs2kernel")
            rules, refused, details = document["rules"], document["refused"], document["details"]
            return Load(token, backend, dict(rules), list(refused), dict(details))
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
        for path in set(self._folder.glob("*.json")) - kept:
            path.unlink(missing_ok=True)

    def _path(self, backend: str, token: str) -> Path:
        return self._folder / f"{backend}-{token}.json"
