from ipmbook.studies.claims import Claim, around, quantiles

says("should be below its limit, bar a rare one", (distances > limits).sum() <= 2)
says("about a third of prior draws survive", 0.3 < len(exact) / len(prior) < 0.38)
least = {
    varied: min(null_model.likeness(sweeps[varied, x], axes_of["null"], 1) for x in cases)
    for varied, cases in targets.items()
}
says("hardly changes along the standard deviation", least["sd"] > 0.9)
says("and changes much along the mean", least["mean"] < 0.8)
if has_database:
    (count, mean, sd, largest), (_, tame_mean, tame_sd, _) = spread.to_numpy()
    says("that leaves {} species", count)
    says("have mean {} and standard deviation {}, where", mean, sd)
    says("up to {}: the 95 nearest to 1 give {} and {}.", np.exp(largest), tame_mean, tame_sd)
    says("somewhere in {} of them, and {} have", faults.survival_above_1, faults.undefined)
    says("In {} the parts do not add up", faults.inconsistent)
    says("two components hold {}% of the variance", 100 * summary.COMPADRE.iloc[0])
    says("both share its first axis", summary[["null", "control"]].iloc[1].min() > 0.8)
    low, middle = (alike["null"] - alike.control).quantile([0.025, 0.5])
    says("a little more like the real one", middle > 0)
    says("the condition on growth cannot be credited", low < 0)
    says("neither shares more than about one axis", summary["95 of COMPADRE"].iloc[2:].max() < 0.6)

why = (
    "The thesis describes its filters in words, and our reading keeps "
    "more species, a few with very large growth rates."
)
data, claims = str(source), []
if not has_database:
    why = "This build did not have COMPADRE."


def claim(quantity, figure, value=None, limits=None):
    value, limits = (value, limits) if has_database else (None, None)
    claims.append(
        Claim(
            "Chapter 2",
            quantity,
            figure,
            value,
            limits,
            "resampling species",
            data,
            why,
        )
    )


logs = tables[reference].log_lambda
picks = np.random.default_rng(1).choice(logs, (1000, len(logs)))
claim("species in the subset", "95", len(logs))
claim("mean of log λ", "0.01", logs.mean(), around(logs.mean(), logs.sem()))
claim("sd of log λ", "0.13", logs.std(), quantiles(picks.std(1)))
for pc in ["PC1", "PC2"]:
    for name, figure in columns[pc, "thesis"].items():
        values = [
            each.explained[pc] if name == "variance" else each.loadings[pc].rename(symbols)[name]
            for each in again
        ]
        label = "share of variance" if name == "variance" else f"loading of {name}"
        claim(
            f"{pc}: {label}",
            f"{figure:.2f}",
            columns[pc, reference][name],
            quantiles(values),
        )
