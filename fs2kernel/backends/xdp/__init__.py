"""The XDP back end: C source, and the memory that the program starts with."""

from fs2kernel.backends.xdp.compiler import Compiled, compile_c, compile_program

__all__ = ["Compiled", "compile_c", "compile_program"]
