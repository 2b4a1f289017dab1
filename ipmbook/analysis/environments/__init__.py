"""Random years: environments, stochastic growth and extinction."""
