"""Packets for the commands: described, built, captured, summarised and counted."""
