"""The table between BGP and the kernel. It is pure: the caller passes in the time."""
