from ipmbook.studies.claims import Claim, around

says("Several of the mixed models", fits.note.str.contains("estimated at zero|singular").sum() > 2)
linear_mass, smooth_mass = (
    runs[f"one-stage {form}"].structure.mean().groupby("mass").sum() @ mass.midpoints
    for form in ["linear", "HGAM"]
)
says("to within 0.2 kg", abs(linear_mass - smooth_mass) < 0.2)
says("misses by less than a quarter", misses.max() < observed.std() / 4)
says("within 0.03 of one another", np.ptp(lives.loc["stochastic_growth_rate"]) < 0.03)
widest = lives.loc["lifespan_variance"].idxmax()
says("is largest in the one-stage linear model", widest == "one-stage linear")
says("None of these fits failed", trials.score.notna().all())
says("beats GS in only about half", 0.4 < (gains.GI > gains.GS).mean() < 0.6)
litter_aic = fits.aic["all"].groupby("rate").min()
says("lower by more than 2,000", litter_aic["litter"] - litter_aic["twinning"] > 2000)
says("moves by less than 0.001", abs(choices.model.iloc[2] - choices.model.iloc[0]) < 0.001)
if source == "real":
    winners = aic[aic[["lines", "GLMM"]].min(axis=1) > aic.min(axis=1) + 4].idxmin(axis=1)
    says("in {} of the 18 rows, and in all of those it is", len(winners), (winners == "GI").all())
    says("would cost {}% of", -10 * parts["sd"]["one-stage HGAM"].survival.sum())
    gs_wins = 100 * (gains.GS > 0).groupby("length").mean()
    says("in {}% of the five-year trials and {}% of the ten-year", gs_wins[5], gs_wins[10])
    order = gains.GS.xs(5, level="length").groupby("rate").mean().sort_values().index
    says("least for growth and most for breeding", order[0] == "growth", order[-1] == "breeding")
    says("gives {} on all of ours, and {} on those from 1990", *choices.model.iloc[:2])
    says("factors of {} and {} a year", *choices.counts.iloc[:2])

why = (
    (
        "The thesis's records run from 1990 to 2017, and ours from 1985 to "
        "2008. Its AIC also corrects for smoothness."
    )
    if source == "real"
    else ""
)
claims = []
for (group, rate), form in thesis.idxmin(axis=1).items():
    gap = aic.loc[group, rate][form] - aic.loc[group, rate][thesis.columns].min()
    # One idle coefficient costs exactly 2, so the fitter's last digits would decide that tie.
    gap = round(gap, 2)
    gap, limits = (None, None) if np.isnan(gap) else (gap, (gap - 2, gap + 2))
    claims.append(
        Claim(
            "Tables 4.1 to 4.3",
            f"{rate.replace('_', ' ')} ({group}): AIC of {form} above the best",
            "= 0",
            gap,
            limits,
            "2 either way in AIC, the usual tie",
            str(source),
            why,
        )
    )

rng = np.random.default_rng(1)
for name, model in models.items():
    again = []
    for _ in range(20):
        drawn = years.sample(frac=1, replace=True, random_state=rng)
        life = ipm.life_history(
            model,
            starts[name],
            breeding=events[name],
            environment=drawn,
            metrics=[*printed.index[:5], "age_at_maturity"],
        )
        again.append(life.rename({"age_at_maturity": "age_at_first_breeding"}))
    errors = np.log(pd.DataFrame(again)).std()
    errors["stochastic_growth_rate"] = runs[name].se * (10_000 / len(years)) ** 0.5
    for measure, figure in printed[name].items():
        value = lives.loc[measure, name]
        claims.append(
            Claim(
                "Table 4.4",
                f"{name}: {measure.replace('_', ' ')}",
                f"{figure:.4g}",
                value,
                tuple(np.exp(around(np.log(value), errors[measure]))),
                "the choice of years, with the fits held fixed",
                str(source),
                why,
            )
        )
