"""Enforce BGP Flowspec in the Linux kernel."""
