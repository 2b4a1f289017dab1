"""Numerical code that knows no biology."""
