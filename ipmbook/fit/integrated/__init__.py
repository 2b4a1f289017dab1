"""Integrated models: counts and recaptures in a joint fit, and forecasts from it."""
