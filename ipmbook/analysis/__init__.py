"""From a model to numbers: growth, life history, perturbation and simulation."""
