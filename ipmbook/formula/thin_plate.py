"""Thin-plate regression splines in one variable (Wood 2003).

The full spline has a radial function at every knot. Keeping the leading eigenvectors of its penalty
gives the best basis of a given size. It is then rotated so that the penalty is the sum of squared
coefficients, which makes a smooth one more random effect.
"""

import numpy as np

from ipmbook.formula.spline import SplineBasis

_MOST_KNOTS = 150


def thin_plate(x: np.ndarray, size: int, order: int) -> SplineBasis:
    """`size` functions: 1, then x if `order` is 2, then penalised ones orthogonal to those."""
    centre, spread = x.mean(), x.std()
    knots = (np.unique(x) - centre) / spread
    share = np.ones(len(knots))
    if len(knots) > (most := max(_MOST_KNOTS, 2 * size)):
        # Each knot stands for its neighbours, so that the eigenvectors are those of all values.
        places = np.linspace(0, 1, most)
        chosen = np.unique(np.rint((1 - np.cos(np.pi * places)) / 2 * (len(knots) - 1)).astype(int))
        share = np.diff(
            np.concatenate([[-0.5], (chosen[1:] + chosen[:-1]) / 2, [len(knots) - 0.5]])
        )
        knots = knots[chosen]
    energy = (-1) ** order * np.abs(knots[:, None] - knots) ** (2 * order - 1)
    root = np.sqrt(share)
    eigenvalues, vectors = np.linalg.eigh(root[:, None] * energy * root)
    radial = root[:, None] * vectors[:, np.argsort(-np.abs(eigenvalues))[:size]]
    polynomials = np.vander(knots, order, increasing=True)
    radial = radial @ np.linalg.qr(radial.T @ polynomials, mode="complete")[0][:, order:]
    penalties, rotation = np.linalg.eigh(radial.T @ energy @ radial)
    radial = radial @ rotation / np.sqrt(np.maximum(penalties, 1e-14 * penalties[-1]))

    weights = np.zeros((len(knots) + 2, size))
    weights[-2:, :order], weights[:-2, order:] = np.eye(2, order), radial
    values = SplineBasis(centre, spread, knots, order, weights)(x)
    # The polynomials are already orthonormal over the data, as x is standardised.
    overlap = values[:, :order].T @ values[:, order:] / len(x)
    weights[:, order:] -= weights[:, :order] @ overlap
    wiggles = values[:, order:] - values[:, :order] @ overlap
    weights[:, order:] /= np.sqrt((wiggles**2).sum(1).mean())
    return SplineBasis(centre, spread, knots, order, weights)
