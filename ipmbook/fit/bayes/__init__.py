"""Joint Bayesian fits: formulas become a log posterior, which NUTS samples."""
