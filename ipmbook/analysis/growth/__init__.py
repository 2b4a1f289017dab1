"""Growth in a constant environment: its rate and structure, projections and transients."""
