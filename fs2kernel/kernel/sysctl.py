"""The network settings of the calling thread's namespace."""

from pathlib import Path

from fs2kernel.errors import KernelError


def read(version: int, device: str, name: str) -> int:
    """Zero where the kernel has no such setting."""
    try:
        return int(_path(version, device, name).read_text())
    except OSError:
        return 0


def write(version: int, device: str, name: str, value: int) -> None:
    try:
        _path(version, device, name).write_text(str(value))
    except OSError as error:
        raise KernelError(f"cannot set {name} on {device}: {error.strerror}") from error


def _path(version: int, device: str, name: str) -> Path:
    return Path(f"/proc/sys/net/ipv{version}/conf", device, name)
