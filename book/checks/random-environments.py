from ipmbook.studies.claims import Claim, around

audit = "audit-smooths"
says("misses by less than a quarter", ((modelled - counted) ** 2).mean() ** 0.5 < counted.std() / 4)
says("The average kernel promises more growth", average_year > run.log_rate + 3 * run.se)
says("differ only by the luck of the years drawn", abs(by_hand - run.log_rate) < 4 * run.se)
rates, masses = results.loc["growth_rate"], results.loc["mean_mass"]
says(
    "within 0.03 of one another, and the mean masses within 1 kg",
    np.ptp(rates) < 0.03,
    np.ptp(masses) < 1,
)
is_widest = results.loc["lifespan_variance"].idxmax() == "one-stage linear"
says("is largest in the one-stage linear model", is_widest)
lamb, adult, median, heavy = (row for _, row in heavier.table.drop(columns="se").iterrows())
says("Both intervals exclude zero", median.lower > 0, heavy.lower > 0)
says("of adults differ by under 0.2 kg", abs(lamb.estimate) < 0.2, abs(adult.estimate) < 0.2)
is_costly = parts.sd.survival < -3 * parts.sd.drop("survival").abs().max()
says("Variation in survival costs far more", is_costly)
is_first = set(parts["mean"].nlargest(2).index) == {"survival", "growth"}
says("those of survival and growth matter most", is_first)
if source == "real":
    gap = spans[1990]["model"] - spans[1985]["model"]
    says("is {} from 1990 on, and the change is larger", spans[1990]["model"], gap > np.ptp(rates))
    says("include two crashes", (counted[:5] < 0.8).sum() == 2)
    says("They span {} here", np.ptp(rates), on=audit)
    says("It has the largest variance of lifespan", is_widest, on=audit)
    says("median adult is {} kg heavier ({} to {})", *median, on=audit)
    says("over 25 kg is {} points higher ({} to {})", *heavy, on=audit)
    says("mean differs by only {} kg ({} to {})", *adult, on=audit)
    says("lambs do not differ", lamb.lower < 0 < lamb.upper, on=audit)
    says("Those two have the largest elasticities", is_first, is_costly, on=audit)
    says(
        "{} on all of our years, and {} on those from 1990",
        spans[1985]["model"],
        spans[1990]["model"],
        on=audit,
    )

printed = ipm.datasets.published("rolph_lives").set_index("measure")
metrics, claims = [*printed.index[:5], "age_at_maturity"], []
for name, model in models.items():
    events = {x: model.rates.get(f"breeding_{x}") for x in ["lamb", "ewe"]}
    options = {"breeding": model.rates.get("breeding", events), "metrics": metrics}
    cohort = cohorts[len(model.states) // mass.bins]
    draws = [years, *(years.sample(frac=1, replace=True, random_state=i) for i in range(20))]
    lives = pd.DataFrame([ipm.life_history(model, cohort, environment=x, **options) for x in draws])
    lives["age_at_first_breeding"] = lives.age_at_maturity - 1  # The thesis counts from 0.
    found, errors = lives.iloc[0].copy(), np.log(lives[1:]).std()
    found["stochastic_growth_rate"] = rates[name]
    errors["stochastic_growth_rate"] = run.se * (10_000 / len(years)) ** 0.5
    for measure, figure in printed[name].items():
        claims.append(
            Claim(
                "Table 4.4",
                f"{name}: {measure.replace('_', ' ')}",
                f"{figure:.4g}",
                found[measure],
                tuple(np.exp(around(np.log(found[measure]), errors[measure]))),
                "the choice of years, with the fits held fixed",
                str(source),
                # A growth rate is of interest for its distance from 1.
                widest=0.1 if measure == "stochastic_growth_rate" else None,
            )
        )
