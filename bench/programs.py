"""Builds the benchmark's own C files."""

from pathlib import Path

from fs2kernel.backends.xdp.source import header
from fs2kernel.kernel import clang
from fs2kernel.kernel.libbpf import BpfObject
from fs2kernel.settings import Settings


def open_object(name: str, settings: Settings, **constants: int) -> BpfObject:
    defines = "".join(f"#define {key} {value}\n" for key, value in constants.items())
    source = header("kernel.h") + defines + Path(__file__).with_name(name).read_text()
    return BpfObject(clang.build(source, settings.state_dir / "bench"))
