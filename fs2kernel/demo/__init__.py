"""Demonstrations on a throwaway network, with real packets through the real kernel."""
