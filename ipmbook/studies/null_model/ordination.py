"""Principal components with gaps filled in, and partial least squares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing, whole
from ipmbook._progress import progress
from ipmbook.analysis.environments.environment import Seed
from ipmbook.errors import ConvergenceError, DataError
from ipmbook.fit.bayes.libraries import optional


def _numbers(table: pd.DataFrame) -> np.ndarray:
    x = table.to_numpy(float, copy=True)
    if (is_bad := np.isinf(x).any(0) | ~(table.std() > 0).to_numpy()).any():
        raise DataError(
            f"{listing(table.columns[is_bad])} is infinite somewhere, or does not vary."
        )
    return x


def impute(table: pd.DataFrame, components: int = 2) -> pd.DataFrame:
    """Fill gaps by regularised iterative PCA, as R's missMDA does.

    The gaps are replaced again and again by their fit on a few components. Each of those is shrunk
    by the variance left over, so that the filled values do not strengthen them.

    Examples
    --------
    >>> import pandas as pd
    >>> from ipmbook.studies import null_model
    >>> lives = {"lifespan": [2, 4, 6, 8, 10], "maturity": [1, 2, 3, None, 5]}
    >>> null_model.impute(pd.DataFrame(lives), components=1).maturity.round(1).tolist()
    [1.0, 2.0, 3.0, 4.0, 5.0]
    """
    x = _numbers(table)
    if not (gaps := np.isnan(x)).any():
        return table
    (n, p), k = x.shape, whole(components, "components", 1)
    if k >= min(n - 1, p):
        raise DataError(f"{n} rows of {p} columns are too few to fill gaps with {k} components.")
    x = np.where(gaps, np.nanmean(x, 0), x)
    for _ in range(5000):
        mean, sd = x.mean(0), x.std(0)
        U, d, V = np.linalg.svd((x - mean) / sd, full_matrices=False)
        noise = min(n * p / min(p, n - 1) * (d[k:] ** 2).sum() / ((n - 1 - k) * (p - k)), d[k] ** 2)
        change = (mean + sd * (U[:, :k] * (d[:k] - noise / d[:k]) @ V[:k]) - x) * gaps
        x += change
        if np.abs(change / sd).max() < 1e-6:
            return pd.DataFrame(x, table.index, table.columns)
    raise ConvergenceError("The filled values did not settle. Drop the columns with most gaps.")


class PCA(NamedTuple):
    """``loadings`` and ``scores`` by component, and the share of variance ``explained`` by each.

    Examples
    --------
    >>> import pandas as pd
    >>> from ipmbook.studies import null_model
    >>> lives = pd.DataFrame({"lifespan": [2, 4, 5, 9, 12], "seeds": [9, 8, 4, 5, 1]})
    >>> axes = null_model.pca(lives)
    >>> axes.explained.round(2).to_dict(), axes.scores.shape
    ({'PC1': 0.94, 'PC2': 0.06}, (5, 2))
    """

    loadings: pd.DataFrame
    scores: pd.DataFrame
    explained: pd.Series

    @property
    def weighted(self) -> pd.DataFrame:
        """The thesis's weighted rotations. Each is a loading times its component's share."""
        return self.loadings * self.explained


def pca(table: pd.DataFrame, negative: Sequence[str] = (), like: PCA | None = None) -> PCA:
    """Principal components of the scaled columns, after `impute`.

    A component's sign is arbitrary. `negative` names the column that is to load negatively on each
    of the first few; or `like` gives components to point the same way as.

    Examples
    --------
    >>> import pandas as pd
    >>> from ipmbook.studies import null_model
    >>> lives = pd.DataFrame({"lifespan": [2, 4, 5, 9, 12], "seeds": [9, 8, 4, 5, 1]})
    >>> null_model.pca(lives, negative=["seeds", "seeds"]).loadings.round(2)
               PC1   PC2
    lifespan  0.71 -0.71
    seeds    -0.71 -0.71
    """
    optional("sklearn", "scikit-learn", "pca")
    from sklearn.decomposition import PCA as Decomposition

    x = _numbers(impute(table))
    x = (x - x.mean(0)) / x.std(0, ddof=1)
    fitted = Decomposition(svd_solver="full").fit(x)
    names = [f"PC{i + 1}" for i in range(fitted.n_components_)]
    loadings = pd.DataFrame(fitted.components_.T, table.columns, names)
    signs = pd.Series(1.0, names) if like is None else (loadings * like.loadings).sum()[names]
    for name, column in zip(names, negative, strict=False):
        signs[name] = -loadings[name][column]
    loadings *= np.where(signs < 0, -1, 1)
    scores = pd.DataFrame(x @ loadings.to_numpy(), table.index, names)
    return PCA(loadings, scores, pd.Series(fitted.explained_variance_ratio_, names))


def bootstrap(table: pd.DataFrame, like: PCA, samples: int = 1000, seed: Seed = None) -> list[PCA]:
    """`pca` of rows drawn with replacement, with signs aligned to `like`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from ipmbook.studies import null_model
    >>> lives = pd.DataFrame(np.random.default_rng(1).normal(size=(50, 3)))
    >>> again = null_model.bootstrap(lives, like=null_model.pca(lives), samples=20, seed=1)
    >>> pd.DataFrame([each.explained for each in again]).shape
    (20, 3)
    """
    picks = np.random.default_rng(seed).integers(
        len(table), size=(whole(samples, "samples", 1), len(table))
    )
    return [pca(table.iloc[rows], like=like) for rows in progress(picks, "Bootstrap")]


def likeness(first: PCA, second: PCA, components: int = 2) -> float:
    """How alike the spaces of the leading components are, whatever their signs and order.

    It is the mean squared cosine of the angles between them: 1 for the same space, and on average
    `components` over the number of columns for two at random.

    Examples
    --------
    >>> import pandas as pd
    >>> from ipmbook.studies import null_model
    >>> lives = pd.DataFrame({"lifespan": [2, 4, 5, 9, 12], "seeds": [9, 8, 4, 5, 1]})
    >>> trade_off, none = null_model.pca(lives), null_model.pca(lives.assign(seeds=[1, 5, 4, 8, 9]))
    >>> round(null_model.likeness(trade_off, trade_off, components=1), 3)
    1.0
    >>> round(null_model.likeness(trade_off, none, components=1), 3)
    0.0
    """
    a, b = (each.loadings.iloc[:, :components] for each in (first, second))
    return float(((a.T @ b) ** 2).to_numpy().sum() / components)


class PLS(NamedTuple):
    """The result of `pls`. Columns, or keys, are the number of latent variables.

    Attributes
    ----------
    explained : DataFrame
        The cumulative share of variance in the ``"predictors"``, and in each response.
    loadings : DataFrame
        Of the predictors and then the responses, on each latent variable.
    correlations : DataFrame
        Of the same, with each latent variable.
    predictions : dict of DataFrame
        Of each row's responses, by a fit to the other folds.

    Examples
    --------
    >>> import pandas as pd
    >>> from ipmbook.studies import null_model
    >>> lives = pd.DataFrame({"lifespan": [2, 4, 5, 9, 12], "seeds": [9, 8, 4, 5, 1]})
    >>> result = null_model.pls(lives[["lifespan"]], lives[["seeds"]], folds=5, seed=1)
    >>> result.correlations.round(2)
                 1
    lifespan -1.00
    seeds     0.88
    >>> result.predictions[1].seeds.round(1).tolist()
    [8.0, 6.7, 7.1, 3.0, 2.5]
    """

    explained: pd.DataFrame
    loadings: pd.DataFrame
    correlations: pd.DataFrame
    predictions: dict[int, pd.DataFrame]


def pls(
    predictors: pd.DataFrame,
    responses: pd.DataFrame,
    folds: int = 10,
    seed: Seed = None,
    *,
    scale_responses: bool = True,
) -> PLS:
    """Partial least squares on scaled columns, cross-validated.

    Each latent variable is signed so that the first response loads positively on it. Without
    `scale_responses` the responses keep their own units, as in R's ``plsr(scale = TRUE)``, and so
    do their loadings.

    Examples
    --------
    >>> import pandas as pd
    >>> from ipmbook.studies import null_model
    >>> lives = pd.DataFrame({"lifespan": [2, 4, 5, 9, 12], "seeds": [9, 8, 4, 5, 1]})
    >>> inertia = pd.DataFrame({"inertia": [3.0, 2.8, 1.9, 1.7, 1.1]})
    >>> null_model.pls(lives, inertia, folds=5, seed=1).explained.round(2)
                   1     2
    predictors  0.94  1.00
    inertia     0.97  0.98
    """
    optional("sklearn", "scikit-learn", "pls")
    from sklearn.cross_decomposition import PLSRegression
    from sklearn.model_selection import KFold, cross_val_predict
    from sklearn.pipeline import Pipeline, make_pipeline
    from sklearn.preprocessing import StandardScaler

    both = predictors.join(responses, how="outer")
    if (has_gap := both.isna().any(axis=1)).any():
        raise DataError(
            f"Row {listing(both.index[has_gap], 3)} has a gap. Drop those rows, or impute."
        )
    X, Y = _numbers(both[predictors.columns]), _numbers(both[responses.columns])
    counts = range(1, X.shape[1] + 1)

    def regression(k: int) -> Pipeline:
        return make_pipeline(
            StandardScaler(), PLSRegression(k, scale=scale_responses, max_iter=5000)
        )

    splits = KFold(
        whole(folds, "folds", 2),
        shuffle=True,
        random_state=int(np.random.default_rng(seed).integers(2**31)),
    )
    predictions = {
        k: pd.DataFrame(
            cross_val_predict(regression(k), X, Y, cv=splits),
            both.index,
            responses.columns,
        )
        for k in counts
    }
    fitted = regression(len(counts)).fit(X, Y)[-1]
    signs = np.where(fitted.y_loadings_[0] < 0, -1, 1)
    loadings = pd.DataFrame(
        np.vstack([fitted.x_loadings_, fitted.y_loadings_]) * signs, both.columns, counts
    )
    sds = np.append(np.full(len(counts), (len(X) / (len(X) - 1)) ** 0.5), Y.std(0, ddof=1))
    correlations = loadings.div(1 if scale_responses else sds, axis=0)
    correlations *= fitted.x_scores_.std(0, ddof=1)
    shares = (correlations**2).cumsum(axis=1)
    overall = shares.loc[predictors.columns].mean().to_frame("predictors").T
    return PLS(
        pd.concat([overall, shares.loc[responses.columns]]), loadings, correlations, predictions
    )
