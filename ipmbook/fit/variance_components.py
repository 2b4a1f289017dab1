r"""The uncertainty of a variance among levels, and what it adds to that of the coefficients.

Near its estimates a fit is a linear mixed model. Level :math:`l` has information :math:`D_l` on its
own effects, whose covariance is :math:`\Sigma`. So the level's data estimate them with a total
variance, among levels and by chance, of :math:`\Psi_l = \Sigma + D_l^{-1}`.

That total is drawn from its fiducial distribution: :math:`\hat\Psi \, \nu / \chi^2_\nu` for one
effect, and an inverse Wishart for several. :math:`\nu` is Satterthwaite's degrees of freedom, which
for a balanced design is the number of levels less that of the terms that vary only among them.
:math:`\Sigma` moves by as much as :math:`\Psi` does, but not below zero.

The errors of the other coefficients are partly a sum of the levels' errors, and that part is scaled
to the drawn variance. In a balanced normal design this gives Student's t exactly. Last, the effects
of the levels are drawn given everything else.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from ipmbook.fit.engine.layout import by_level
from ipmbook.fit.results import LevelNoise, Replication
from ipmbook.formula.groupings import Grouping

FEW_LEVELS = 100  # With more, the variance is known too well to widen the other errors.
_LEAST_FREEDOM = 0.1
_NEGLIGIBLE = 1e-9  # beside the largest eigenvalue


def chi_square_ratio(freedom: Any, normals: np.ndarray, is_linear: bool) -> np.ndarray:
    """A chi-square value over its degrees of freedom, for each standard normal one."""
    if is_linear:
        return np.asarray(np.exp(normals * np.sqrt(2 / freedom)))
    return np.asarray(scipy.special.chdtri(freedom, scipy.special.ndtr(-normals)) / freedom)


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """Of a stack of symmetric matrices. An eigenvalue that is not positive stays zero."""
    values, vectors = np.linalg.eigh(matrices)
    is_positive = values > _NEGLIGIBLE * np.abs(values).max(-1, keepdims=True)
    powers = np.where(is_positive, values, 1) ** exponent * is_positive
    return np.asarray(vectors * powers[..., None, :] @ vectors.mT)


def _block_diagonal(blocks: np.ndarray) -> Any:
    places = np.arange(len(blocks) + 1)
    return scipy.sparse.bsr_array((blocks, places[:-1], places)).tocsr()


class WorkingModel(NamedTuple):
    """A fit as a linear mixed model."""

    X: Any  # (rows, coefficients), with the columns of the curves and of each level
    loadings: Any  # (coefficients, normals): a root of their covariance
    weights: np.ndarray  # the information in each row
    scores: np.ndarray
    is_restricted: bool  # by REML
    is_local: np.ndarray  # which normals move only the effects of groupings with many levels


class Effects(NamedTuple):
    """The random effects of one grouping, at their estimates."""

    grouping: Grouping
    level: np.ndarray  # of each row
    columns: np.ndarray  # (rows, k)
    places: np.ndarray  # of their coefficients, among all
    estimates: np.ndarray  # (levels, k)
    covariance: np.ndarray  # (k, k)


class VarianceComponent:
    """All its matrices are for orthonormal combinations of the effects' columns."""

    def __init__(self, effects: Effects, model: WorkingModel) -> None:
        self.grouping, self._effects = effects.grouping, effects
        levels = len(effects.estimates)
        self.is_few = levels <= FEW_LEVELS
        norms = np.linalg.norm(effects.columns, axis=0)
        columns, sizes, rotation = np.linalg.svd(effects.columns / norms, full_matrices=False)
        k = int((sizes > _NEGLIGIBLE * sizes[0]).sum())
        columns, forth = columns[:, :k], sizes[:k, None] * rotation[:k] * norms
        self._back = (rotation[:k] / sizes[:k, None] / norms).T
        self._covariance = forth @ effects.covariance @ forth.T
        self._estimates = effects.estimates @ forth.T

        Z = by_level(columns, effects.level, levels)
        weighted = Z.T @ scipy.sparse.diags_array(model.weights)
        is_other = np.ones(model.X.shape[1])
        is_other[effects.places] = 0
        self._cross = weighted @ model.X @ scipy.sparse.diags_array(is_other)
        self._information = (weighted @ columns).reshape(levels, k, k)
        self._scores = (Z.T @ model.scores).reshape(levels, k)

        shrinkage = np.linalg.inv(np.eye(k) + self._information @ self._covariance)
        self._precisions = shrinkage @ self._information  # the inverse of each level's Psi
        fitted = _block_diagonal(shrinkage) @ self._cross @ model.loadings
        self._find_freedom(fitted)
        if self.freedom:
            self._find_estimate(model.is_restricted)
        if self.is_few:
            # The local errors nearly average out, and would each cost the delta method a step.
            standardised = _block_diagonal(_power(self._precisions, -0.5)) @ fitted
            self._among_levels = np.linalg.svd(
                standardised.toarray() * ~model.is_local, full_matrices=False
            )

    def _find_freedom(self, fitted: Any) -> None:
        """The levels' scores have the covariance M = blockdiag(precisions) - fitted fitted'."""
        levels, k, _ = self._precisions.shape
        blocks = self._precisions.copy()
        for i, j in np.ndindex(k, k):
            blocks[:, i, j] -= fitted[i::k].multiply(fitted[j::k]).sum(1)
        scale = _power(self._precisions.mean(0), -0.5)
        freedoms, axes = np.linalg.eigh(scale @ blocks.sum(0) @ scale)
        is_known = freedoms > _LEAST_FREEDOM
        #: G, for which the diagonal blocks of G'MG sum to the identity.
        self._unit = unit = scale @ axes[:, is_known] / np.sqrt(freedoms[is_known])
        squares = ((unit.T @ blocks @ unit) ** 2).sum()
        if self.is_few:
            whole = (_block_diagonal(self._precisions) - fitted @ fitted.T).toarray()
            by_pair = whole.reshape(levels, k, levels, k).swapaxes(1, 2)
            squares = ((unit.T @ by_pair @ unit) ** 2).sum()
        #: Satterthwaite's degrees of freedom; 0 if the other terms leave none.
        self.freedom = float(is_known.sum() / squares) if is_known.any() else 0.0

    def _find_estimate(self, is_restricted: bool) -> None:
        """The root of the unbiased estimate of Psi, as a multiple of the fitted one.

        It is larger for a fit by ML. It is smaller where a variance is estimated at zero, since
        the levels then differ less than chance would make them; but never so small that a 95%
        interval would be narrower than without the random effect.
        """
        unit, sizes = self._unit, np.linalg.eigvalsh(self._covariance @ self._precisions.mean(0))
        if self.is_few and np.abs(sizes).min() < 1e-4:
            ratio = unit.T @ self._scores.T @ self._scores @ unit
        elif is_restricted:
            ratio = np.eye(unit.shape[1])
        else:
            ratio = unit.T @ self._precisions.sum(0) @ unit
        least = scipy.special.ndtri(0.975) / scipy.special.stdtrit(self.freedom, 0.975)
        values, vectors = np.linalg.eigh(ratio)
        self._root = vectors * np.sqrt(np.maximum(values, least**2)) @ vectors.T

    @property
    def size(self) -> int:
        """How many standard normal values a draw takes, beside any `LevelNoise`."""
        return self._unit.shape[1] ** 2 + self._estimates.size * self.is_few

    @property
    def replication(self) -> Replication:
        residuals = (_power(self._precisions, -0.5) @ self._scores[..., None])[..., 0]
        return Replication(self.grouping.name, self.grouping.levels, residuals, self.freedom)

    @property
    def inflation(self) -> float:
        """The unbiased estimate of Psi over the fitted one, on average over the effects."""
        return float((self._root**2).sum() / len(self._root))

    def among_levels(self, loadings: Any) -> np.ndarray:
        """For each row of `loadings`, the part of its variance that comes from the levels."""
        _, shares, directions = self._among_levels
        return np.asarray(((loadings @ directions.T) * np.minimum(shares, 1)) ** 2).sum(1)

    def changes(self, normals: np.ndarray, noise: LevelNoise | None, is_linear: bool) -> np.ndarray:
        """Draws of Psi less the fitted one, (draws, k, k), by Bartlett's decomposition."""
        rank, freedom = self._unit.shape[1], self.freedom
        normals = normals[:, : rank**2].reshape(-1, rank, rank).copy()
        if noise is not None:
            normals[:, 0, 0] = noise.of_variance
        freedoms = freedom + np.arange(rank)[::-1]
        diagonal = chi_square_ratio(freedoms, normals.diagonal(0, 1, 2), is_linear)
        if not is_linear:
            diagonal = diagonal * freedoms / freedom
        triangle = np.tril(normals, -1) / np.sqrt(freedom)
        triangle[:, *np.diag_indices(rank)] = np.sqrt(diagonal)
        half = np.linalg.solve(triangle, self._root[None])
        return np.asarray(freedom * self._unit @ (half.mT @ half - np.eye(rank)) @ self._unit.T)

    def covariances(self, changes: np.ndarray) -> np.ndarray:
        """Of the effects themselves, at each draw."""
        moved = _power(self._covariance + changes, 1) - self._covariance
        covariances = self._effects.covariance + self._back @ moved @ self._back.T
        has_repeats = self._back.shape[0] > self._back.shape[1]  # as (1 | year) + (0 + sex | year)
        return _power(covariances, 1) if has_repeats else np.asarray(covariances)

    def rescaled(self, normals: np.ndarray, changes: np.ndarray, noise: LevelNoise) -> np.ndarray:
        """The coefficients' standard errors, with their part among levels at the drawn variance."""
        root = _power(self._precisions, 0.5)
        stretch = _power(np.eye(root.shape[1]) + root @ changes[:, None] @ root, 0.5)
        errors = (stretch @ noise.of_levels[..., None]).reshape(len(normals), -1)
        of_levels, shares, directions = self._among_levels
        shares = np.minimum(shares, 1)
        taken = (normals @ directions.T) * (1 - np.sqrt(1 - shares**2))
        return np.asarray(normals + (errors @ of_levels * shares - taken) @ directions)

    def level_effects(
        self, normals: np.ndarray, changes: np.ndarray, others: np.ndarray
    ) -> np.ndarray:
        """Draws (draws, levels, k), given how far the `others` coefficients have moved."""
        shape = len(normals), *self._estimates.shape, 1
        information, estimates = self._information, self._estimates[..., None]
        scores = self._scores[..., None] + information @ estimates
        scores = scores - (self._cross @ others.T).T.reshape(shape)
        root = _power(self._covariance + changes, 0.5)[:, None]
        spread = root @ _power(np.eye(shape[2]) + root @ information @ root, -0.5)
        own = normals[:, -self._estimates.size :].reshape(shape)
        drawn = spread @ (spread.mT @ scores + own)
        return np.asarray(self._effects.estimates + (drawn - estimates)[..., 0] @ self._back.T)
