from ipmbook.studies.claims import Claim, around

three = 100 * scores.xs(3, level=1)
says("That leaves {}.", len(kept))
says(
    "predicts {}% of the variance in magnitude and {}% of that in tendency",
    *three.loc["IPM", ["magnitude", "tendency"]],
)
says("is {}%, and from mixed sizes {}%", *three.magnitude[["fixed", "mixed"]])
says("its first year looks milder than it is", ratio > 1.1)
says(
    "Scaled indices would give 1 throughout",
    np.allclose(implied_sds(fitted.explained, fitted.loadings), 1),
)


def figures(rows):
    x, y = (each.iloc[rows].reset_index(drop=True) for each in (X, Y))
    own, found = null_model.pls(x, y, folds=2, seed=1), {}
    for name, table, shares in [
        ("transients", y, ["72.1", "19.4"]),
        ("life history", x, ["90", "8"]),
    ]:
        for pc, share in enumerate(shares):
            found["Text", f"{name}: % of variance on PC{pc + 1}", share] = (
                100 * null_model.pca(table).explained.iloc[pc]
            )
    for name, shares in printed.loc["explained"].iterrows():
        row = own.explained.loc["predictors" if name == "life history" else name]
        for k in (1, 2, 3):
            found[
                "Table 3.1",
                f"{name.replace('_', ' ')}: % explained by {k}",
                f"{shares[k]:.1f}",
            ] = 100 * row[k]
    turned = own.loadings[[1, 2, 3]] * np.sign((own.loadings[[1, 2, 3]] * ours).sum())
    for (name, k), loading in theirs.stack().dropna().items():
        found[
            "Tables 3.2, 3.3",
            f"{name.replace('_', ' ')}: loading on {k}",
            f"{loading:.2f}",
        ] = turned.loc[name, k]
    misses = (with_axes(fitted.predictions[3]) - truth).iloc[rows] ** 2
    for name, share in [("magnitude", "82"), ("tendency", "53")]:
        found["Text", f"{name}: % predicted", share] = 100 * (
            1 - misses[name].mean() / truth[name].iloc[rows].var()
        )
    return found


picks = np.random.default_rng(1).integers(len(X), size=(30, len(X)))
errors = pd.DataFrame(map(figures, picks)).std()
why = (
    "The thesis's tables show that it did not scale the indices, and that "
    "they vary less than ours. Growth rates nearer 1 and other spreads "
    "over age, picked after seeing those tables, give about its first axis. "
    "We have not found why it predicts amplification better."
)
claims = [
    Claim(
        *key,
        value,
        around(value, errors[key]),
        "a bootstrap over plants",
        "simulated",
        why,
    )
    for key, value in figures(np.arange(len(X))).items()
]
