"""Individuals, simulated one by one."""
