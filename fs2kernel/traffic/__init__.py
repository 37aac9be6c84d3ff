"""Packets for `explain` and `demo`: described, built, captured, summarised and counted."""
