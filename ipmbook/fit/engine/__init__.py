"""The maximum-likelihood fitter."""
