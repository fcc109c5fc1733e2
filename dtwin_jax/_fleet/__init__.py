"""Fleets: what other machines of a type say about this one."""
