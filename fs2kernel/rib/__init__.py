"""The table between BGP and the kernel. It is pure: the caller passes in the time."""

from fs2kernel.rib.changes import Census, Change, Rejected
from fs2kernel.rib.table import Rib

__all__ = ["Census", "Change", "Rejected", "Rib"]
