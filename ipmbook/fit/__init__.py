"""From data to rates: regressions, mixed models and smooths."""
