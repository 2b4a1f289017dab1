from ipmbook.studies.claims import Claim, around, quantiles

audit = "audit-null-model"
says(
    "The package agrees",
    np.allclose(
        [visits.sum(), R0, T],
        ipm.life_history(herb)[["life_expectancy", "net_reproductive_rate", "generation_time"]],
    ),
)
wild = (shown.log.abs() > 0.5).groupby(shown.StudyDuration > 6).mean()
says(
    "near 1, and the wildest are mostly from short studies",
    shown.log.abs().median() < 0.12,
    wild[True] < wild[False],
)
says(
    "to slow on the right, with long generations",
    axes.loadings.PC1.generation_time > 0.25,
    axes.loadings.PC1.recruitment < -0.25,
)
says(
    "the longer generation and the lower recruitment",
    *level[0.88].iloc[1:].gt(level[0.8].iloc[1:]).eq([True, False]),
)
says("loads on it less", np.diff(first_axis.loc["net_reproductive_rate"].abs())[0] < 0)
says(
    "still runs from recruitment to generation time",
    without.loadings.PC1.generation_time > 0.25,
    without.loadings.PC1.recruitment < -0.25,
)
logs, usual = np.log(rates.to_numpy()), ~rates.index.isin(six)
if source == "real":
    says(
        "six of the {} species would multiply more than fivefold every year, and one by {}.",
        len(rates),
        rates.max(),
        (rates > 5).sum() == 6,
    )
    refused = described.note.drop(lives.index)
    says(
        "one never reproduces, and two have a survival well above 1",
        refused.str.contains("no newborns").sum() == 1,
        refused.str.contains("lives would be too long").sum() == 2,
    )
    says("so {} species are ordinated", len(lives), on=audit)
    says("two components hold {}% of the variance", 100 * axes.explained.iloc[:2].sum())
    says("Two components hold {}%", 100 * axes.explained.iloc[:2].sum(), on=audit)
    says("keeps {} species, whose", len(rates), on=audit)
    says(
        "a mean of {} and a standard deviation of {}. Without the six they are {} and {},",
        logs.mean(),
        logs.std(ddof=1),
        logs[usual].mean(),
        logs[usual].std(ddof=1),
        on=audit,
    )
    faults = subset.flags[["survival_above_1", "inconsistent"]].sum()
    says("above 1 somewhere in {} of the matrices, and in {} the parts", *faults, on=audit)

again = null_model.bootstrap(metrics, axes, ipm.studies.size(200, paper=1000), seed=1)
picks = np.random.default_rng(1).choice(logs, (1000, len(logs)))
found = [
    ("species in the subset", "95", len(logs), None, None),
    ("mean of log λ", "0.01", logs.mean(), around(logs.mean(), logs.std() / len(logs) ** 0.5), 0.1),
    ("sd of log λ", "0.13", logs.std(ddof=1), quantiles(picks.std(1)), None),
]
printed = {
    "PC1": {"S": 0.50, "Φ": -0.45, "γ": -0.39, "R0": -0.38},
    "PC2": {"La": 0.67, "R0": 0.37, "γ": -0.35, "ρ": -0.37},
}
for pc, share in [("PC1", "0.40"), ("PC2", "0.20")]:
    found.append(
        (
            f"{pc}: share of variance",
            share,
            axes.explained[pc],
            quantiles(x.explained[pc] for x in again),
            None,
        )
    )
    for name, figure in printed[pc].items():
        ours, *others = (x.loadings[pc].rename(symbols)[name] for x in [axes, *again])
        found.append((f"{pc}: loading of {name}", f"{figure:.2f}", ours, quantiles(others), None))
claims = [
    Claim("Chapter 2", *row, "resampling species", str(source), widest=widest)
    for *row, widest in found
]
