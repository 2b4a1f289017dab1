"""Individual lives: life histories, life tables and lifetime reproduction."""
