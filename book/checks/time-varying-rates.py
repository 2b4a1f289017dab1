from ipmbook.studies.claims import Claim

audit = "audit-smooths"
winners = aic.idxmin(axis=1)
lead = min(growth["GLMM"].aic, growth["lines"].aic) - growth["GS"].aic
says("the HGAM is best, by far more", lead > 20 if source == "real" else -10 < lead < 4)
says("it needs no year effect at all", (above_best.xs("litter", level="rate").G < 4).all())
says(
    "usually forecast other years better",
    ((gains[["GS", "GI"]] > 0).groupby("length").mean() > 0.5).all(axis=None),
)
says("beats GS in only about half", 0.35 < (gains.GI > gains.GS).mean() < 0.65)
says("lower by more than 2,000", m.aic - twins.aic > 2000)
says("Type GS wins by hundreds", survival["G"].aic - survival["GS"].aic > 200)
says(
    "The years differ most among light sheep",
    np.diff(np.std([*light_and_heavy.values()], 0))[0] < 0,
)
if source == "real":
    says(
        "an HGAM with yearly curves fits best in most rows",
        winners.isin(["GS", "GI", "S", "I"]).mean() > 0.5,
    )
    says("even type G, one curve for all years, forecasts well", (gains.G > 0).mean() > 0.7)
    clear = winners[above_best[["lines", "GLMM"]].min(axis=1) > 4]
    says("in {} of the 18 rows, and in all of those it is", len(clear), (clear == "GI").all())
    says("An HGAM clearly beats both linear forms in {} of 18", len(clear), on=audit)
    says("Every clear winner has a global curve", clear.isin(["GS", "GI"]).all(), on=audit)

thesis = ipm.datasets.published("rolph_aic").set_index(["group", "rate"])
claims = []
for (group, rate), form in thesis.idxmin(axis=1).items():
    own = aic.loc[group, rate]
    # One idle coefficient costs exactly 2, so the fitter's last digits would decide that tie.
    gap = round(own[form] - own[thesis.columns].min(), 2)
    gap, limits = (None, None) if np.isnan(gap) else (gap, (gap - 2, gap + 2))
    quantity = f"{rate.replace('_', ' ')} ({group}): AIC of {form} above the best"
    tie = "2 either way in AIC, the usual tie"
    claims.append(Claim("Tables 4.1 to 4.3", quantity, "= 0", gap, limits, tie, str(source)))
trial = scores.loc["growth", 5, 1985]
says("in this trial the smooth *loses*", trial.GS < trial.GLMM)
