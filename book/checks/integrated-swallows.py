from ipmbook.studies.claims import Claim, quantiles

below = pd.DataFrame({k: x.lt(true_pairs).mean() for k, x in totals.items()})
says("find only {} daughters", len(study.records["inheritance"]))
says("It finds none in these four", not any(fit.problems for fit in fits.values()))
says("C3 is too high in every year from 2008", (below.C3.loc[2008:] < 0.025).all())
says("The four sites were lucky", true_pairs[2003] > 1.1 * expected)
says("about {} standard errors too high", too_high["C3"])
says("its error is wider, and holds the truth", abs(too_high["chance"]) < 1.96)
says(
    "The forecast also allows for luck to come",
    below[["pop", "chance"]].loc[2004:].stack().between(0.025, 0.975).all(),
)
if source == "real":
    says("immigrants make up more than half", immigrants.mean() > 0.5)
    says("{} at the real sites, and {} in", returned.mean(), expit(-3.62 + 0.41) * expit(-1.35))

printed = {
    "first-year survival": (young, expit(-3.62 + 0.41)),
    "first-year survival times recapture": (
        returned,
        expit(-3.62 + 0.41) * expit(-1.35),
    ),
    "adult survival": (old, expit(-3.62 + 2.99 + 0.41)),
    "fledglings per pair": (brood, np.exp(0.36) * 4.04),
}
why = "We have nine of the paper's twelve sites, and females only." if source == "real" else ""
claims = [
    Claim(
        "From Table S2",
        name,
        f"{figure:.3g}",
        x.mean(),
        quantiles(x),
        "95% of the posterior",
        str(source),
        why,
    )
    for name, (x, figure) in printed.items()
]
