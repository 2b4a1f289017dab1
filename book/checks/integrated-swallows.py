from ipmbook.studies.claims import Claim, quantiles

audit = "audit-integrated"
says("Most birds that come back are caught the very next year", np.trace(m) > 0.6 * m[:, :-1].sum())
says("Neither `p` is below 0.02", checked.p.min() > 0.02)
says("together fall far short of 1", closed.mean() < 0.7)
says("It is under two years", halving.iloc[1] < 2)
says("explains more than a quarter of it", explained.max() < 0.25)
says(
    "almost all inside its band", predicted.dropna().eval("lower <= observed <= upper").mean() > 0.9
)
if source == "real":
    share = (terms.immigrants / terms.sum(axis=1)).mean()
    says(
        "still shrinking, but there immigrants make up more than half",
        terms.sum(axis=1).mean() < 1,
        share > 0.5,
    )
    says("about one fledgling in 200", 150 < 1 / young.mean() < 260)
    says("Immigrants are over half of the breeders", share > 0.5, on=audit)

printed = {
    "first-year survival": (young, expit(-3.62 + 0.41)),
    "first-year survival times recapture": (
        young * expit(d["recapture.Intercept"]),
        expit(-3.62 + 0.41) * expit(-1.35),
    ),
    "adult survival": (terms.survivors, expit(-3.62 + 2.99 + 0.41)),
    "fledglings per pair": (brood, np.exp(0.36) * 4.04),
}
claims = [
    Claim(
        "From Table S2",
        name,
        f"{figure:.3g}",
        x.mean(),
        quantiles(x),
        "95% of the posterior",
        str(source),
    )
    for name, (x, figure) in printed.items()
]
