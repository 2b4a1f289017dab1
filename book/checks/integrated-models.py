from ipmbook.studies.claims import Claim, quantiles

mean_gap, sd_gap = gaps.abs().max()
says("within half a posterior standard deviation", mean_gap < 0.5)
says("standard deviations within a fifth", sd_gap < 0.2)
scarce_warnings = fits.query("filiations == 0.02").warned.sum()
says("Nearly all the warnings come from fits with 2%", scarce_warnings > 0.8 * fits.warned.sum())
share = alone.groupby("demographic").covers.mean()
says("most intervals miss. With chance the two agree", share[False] < 0.5, share[True] > 0.85)
if replicates == 30:
    cover, errors = covered.mean(), scores.loc["III"].loc["error"]
    all_slopes, _, many, few, totals_only = (row for _, row in ratios.iterrows())
    says("at a rate of {}, and with demographic chance at {}.", cover.C3, cover.chance)
    says("It has {}, and the other models share its records", cover["ind"])
    says("and not from the birds. It has {}.", cover.control)
    says("ind scatters {}% more, and pop {}% more. | Holds", wider["ind"], wider["pop"])
    says("is {}, but its interval reaches past 1", all_slopes.ratio, all_slopes.upper > 1)
    halves = (errors.C3 / errors[["ind", "pop"]]).between(1 / 3, 2 / 3)
    says("error in growth is about half that of ind or pop", halves.all())
    says("which even the true kernel misses", errors["true kernel"] > 0.1)
    says("falls from {} with 20% of filiations to {} with", many.ratio, few.ratio)
    says("It gains most when filiations are scarce", few.upper < many.ratio)
    says("Totals alone (C1) show no gain", totals_only.upper > 1)

growths = fitted.pivot_table("estimate", "replicate", ["model", "scenario", "year"])
misses = late.query("scenario == 'III'")
misses = misses.pivot_table("error", "replicate", ["model", "year"]).reindex(growths.index)


def figures(rows):
    sds, errors = growths.iloc[rows].std(), misses.iloc[rows]
    error = {m: np.nanmedian(errors[m]) for m in ["C3", "ind", "pop"]}
    return {
        ("% more scatter in growth, ind", "33 to 42"): 100 * (sds["ind"] / sds["C3"] - 1).mean(),
        ("% more scatter in growth, pop", "67 to 83"): 100 * (sds["pop"] / sds["C3"] - 1).mean(),
        ("forecast error in III, C3 over ind", "< 1"): error["C3"] / error["ind"],
        ("forecast error in III, C3 over pop", "< 1"): error["C3"] / error["pop"],
    }


picks = np.random.default_rng(1).integers(len(growths), size=(500, len(growths)))
again = pd.DataFrame(map(figures, picks))
found = {key: (x, *quantiles(again[key])) for key, x in figures(np.arange(len(growths))).items()}
found["squared error of slopes, C3 over ind", "< 1"] = ratios.iloc[0].tolist()
found["the same for inheritance, 2% of filiations", "< 1"] = ratios.iloc[3].tolist()
why = (
    "We use a multinomial likelihood for the counted traits, and the "
    "Laplace approximation; the paper leaves its mesh and environment "
    "unstated."
)
claims = [
    Claim(
        "Simulation study",
        *key,
        x,
        (low, high),
        "a bootstrap over replicates",
        "simulated",
        why,
    )
    for key, (x, low, high) in found.items()
]
