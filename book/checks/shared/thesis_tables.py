"""The figures of the thesis's chapter 3, for two pages' samples of plants."""

import numpy as np
import pandas as pd

import ipmbook as ipm
from ipmbook.studies import null_model
from ipmbook.studies.claims import Claim, around

PRINTED = (
    ipm.datasets.published("rolph_pls")
    .set_index(["table", "variable"])
    .rename(columns=int)[[1, 2, 3]]
)


def figures(X, Y, scale):
    """Each in the thesis's units: raw metrics in its PCA, and unscaled indices in its loadings."""
    fitted, axes, found = null_model.pls(X, Y, 2, 1, scale_responses=scale), null_model.pca(Y), {}
    raw = np.linalg.eigvalsh(np.exp(X).cov())[::-1]
    for name, shares, printed in [
        ("transients", axes.explained, ["72.1", "19.4"]),
        ("raw life history†", raw / raw.sum(), ["90", "8"]),
    ]:
        for pc, (share, figure) in enumerate(zip(shares, printed, strict=False), 1):
            found["Text", f"{name}: % of variance on PC{pc}", figure] = 100 * share
    explained = fitted.explained.rename({"predictors": "life history"})
    for (name, k), share in PRINTED.loc["explained"].stack().items():
        found["Table 3.1", f"{name}: % explained by {k}", f"{share:.1f}"] = 100 * explained[k][name]
    theirs, ours = PRINTED.loc["loadings"], fitted.loadings[[1, 2, 3]]
    ours = ours.mul((Y.std() ** scale).reindex(ours.index, fill_value=1), axis=0)
    ours = ours * np.sign((ours * theirs).sum())  # A latent variable's sign is arbitrary.
    for (name, k), loading in theirs.stack().dropna().items():
        label = f"{name}: loading on {k}" + "†" * (name in Y)
        found["Tables 3.2, 3.3", label, f"{loading:.2f}"] = ours.loc[name, k]
    misses = ((fitted.predictions[3] - Y) / Y.std() @ axes.loadings).pow(
        2
    ).mean() / axes.scores.var()
    found["Text", "magnitude: % predicted", "82"] = 100 * (1 - misses.PC1)
    found["Text", "tendency: % predicted", "53"] = 100 * (1 - misses.PC2)
    return found


def claims(X, Y, scale=True):
    picks = np.random.default_rng(1).integers(len(X), size=(25, len(X)))
    again = (
        figures(*(x.iloc[rows].reset_index(drop=True) for x in (X, Y)), scale) for rows in picks
    )
    errors, share = pd.DataFrame(again).std(), (len(X) / 1000) ** 0.5  # The thesis has 1,000.
    return [
        Claim(
            where,
            quantity.replace("_", " "),
            figure,
            value,
            around(value, error),
            "a bootstrap over plants",
            "simulated",
            published_se=share * error,
        )
        for ((where, quantity, figure), value), error in zip(
            figures(X, Y, scale).items(), errors, strict=True
        )
    ]
