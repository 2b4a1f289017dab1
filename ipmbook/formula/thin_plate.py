"""Thin-plate regression splines in one variable (Wood 2003).

The full spline has a radial function at every knot. Keeping the leading eigenvectors of its penalty
gives the best basis of a given size. It is then rotated so that the penalty is the sum of squared
coefficients, which makes a smooth one more random effect. mgcv's cubic regression spline, "cr", is
the same with only as many knots as functions, at evenly spaced quantiles.
"""

import dataclasses

import numpy as np

from ipmbook.formula.spline import SplineBasis

_MOST_KNOTS = 150


def thin_plate(x: np.ndarray, size: int, order: int, kind: str = "tp") -> SplineBasis:
    """`size` functions: 1, then x if `order` is 2, then penalised ones orthogonal to those."""
    centre, spread = x.mean(), x.std()
    knots = (np.unique(x) - centre) / spread
    if kind == "cr":
        knots = np.quantile(knots, np.linspace(0, 1, size))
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


def margin(x: np.ndarray, size: int, kind: str, is_centred: bool) -> tuple[SplineBasis, np.ndarray]:
    """One side of a tensor product, and the penalty on each of its functions.

    mgcv penalises a surface along the lines through its knots, so the functions are orthogonal in
    their values there. They are 1 (unless they are all centred), a line, and ever more wiggly ones.
    """
    basis = thin_plate(x, size, 2, kind)
    knots = basis.centre + basis.spread * basis.knots
    values = basis(knots if kind == "cr" else np.linspace(x.min(), x.max(), size))
    back = np.linalg.inv(values)
    first = back[0] if is_centred else values[:, 0]  # `back[0]` gives a function's mean over x.
    turned = back @ np.linalg.qr(np.column_stack([first, values[:, 1]]), mode="complete")[0]
    penalties, rotation = np.linalg.eigh(turned[2:, 2:].T @ turned[2:, 2:])
    turned[:, 2:] = turned[:, 2:] @ rotation
    weights = np.sqrt(size) * basis.weights @ turned[:, is_centred:]
    penalties = np.append([0, 0], penalties / penalties[0])[is_centred:]
    return dataclasses.replace(basis, weights=weights), penalties
