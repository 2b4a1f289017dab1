from ipmbook.studies.claims import Claim, quantiles

audit = "audit-integrated"
ends = {name: x.loc["survival[adult=1]"]["median"] for name, x in forecasts.items()}
says(
    "Only the models with a trait foresee the recovery",
    ends["pop"][19] < ends["pop"][10],
    ends["ind"][19] > ends["ind"][10],
    ends["C3"][19] > ends["C3"][10],
)
says(
    "Most of those in scenario II die out",
    (results.populations.query("scenario == 'II'").ended == "extinct").mean() > 0.5,
)
says(
    "all the models forecast growth about as well",
    (np.ptp(errors.loc[["I", "II"]], axis=1) < 0.1).all(),
)
bias = late.query("scenario == 'III'").groupby("model").bias.median()
says(
    "is too low, and those with one are too high",
    bias["pop"] < -0.1,
    bias[["ind", "C3"]].min() > 0,
)
says("C3 has the smallest error", errors.loc["III"].idxmin() == "C3")
says("Even so it overshoots", errors.C3["III"] > 0.1)
plenty, few = ratios.loc["all slopes", "C3"], ratios.loc["inheritance, 2%"]
says("rescues the estimate of inheritance", few.upper.C3 < 1, few.ratio.C1 > few.ratio.C3)
says("the counts add little to the slopes", plenty.ratio > 0.75)
says("goes from {}% to {}%", 100 * (last_growth[4] - 1), 100 * (last_growth[6] - 1))
says("are {}% of them, yet they produce {}%", *100 * np.array(beyond))
dip = shown.query("scenario == 'II'").pivot_table("ratio", "year", "model", "median").iloc[-1]
says("Every model dips at the end of scenario II", dip.max() < 0.8)
says("No fit failed", (results.fits.error == "").all(), on=audit)

yearly = results.yearly.query("quantity == 'growth'")
growths = yearly.query("year <= 10 and scenario != 'III'").pivot_table(
    "estimate", "replicate", ["model", "scenario", "year"]
)
third = late.query("scenario == 'III'")
misses, biases = (
    third.pivot_table(x, "replicate", ["model", "year"]).reindex(growths.index)
    for x in ["error", "bias"]
)
inherited = heredity.query("scenario == 'III' and filiations == 0.2").pivot_table(
    "mean", "replicate", "model"
)


def figures(rows):
    sds, last = growths.iloc[rows].std(), biases.iloc[rows].xs(20, axis=1, level="year")
    error = {m: np.nanmedian(misses.iloc[rows][m]) for m in ["C3", "ind", "pop"]}
    last, low = 100 * np.expm1(last.median()), 100 * (1 - inherited.iloc[rows].mean() / 0.3)
    return {
        ("% more scatter in growth, ind", "33 to 42"): 100 * (sds["ind"] / sds["C3"] - 1).mean(),
        ("% more scatter in growth, pop", "67 to 83"): 100 * (sds["pop"] / sds["C3"] - 1).mean(),
        ("forecast error in III, C3 over ind", "< 1"): error["C3"] / error["ind"],
        ("forecast error in III, C3 over pop", "< 1"): error["C3"] / error["pop"],
        ("III, last year: % by which pop is too low", "64"): -last["pop"],
        ("III, last year: % by which ind is too high", "106"): last["ind"],
        ("III: % by which C3's inheritance is too low", "11"): low["C3"],
        ("III: % by which ind's inheritance is too low", "3"): low["ind"],
    }


again = pd.DataFrame(map(figures, picks[:300]))
found = {
    key: (x, *quantiles(again[key].dropna())) for key, x in figures(np.arange(replicates)).items()
}
found["squared error of slopes, C3 over ind", "< 1"] = plenty.tolist()
found["the same for inheritance, 2% of filiations", "< 1"] = few.loc["C3"].tolist()
scatter_ind, scatter_pop, _, _, too_low, too_high, *inheritance = found.values()
says(
    "Both scatter more than it does, though pop by far less",
    min(scatter_ind[1], scatter_pop[1]) > 0,
    scatter_pop[2] < 67,
    on=audit,
)
says("C3 more than halves the squared error", few.ratio.C3 < 0.5, on=audit)
says("Our pop is less far out", too_low[1] > 0, too_low[2] < 64, on=audit)
says("is about a tenth lower", 0.8 < plenty.ratio < 0.95, on=audit)
if replicates == 20:  # More studies narrow these intervals.
    says("its interval reaches about to no gain", plenty.upper > 0.97, on=audit)
    says("Our ind is too variable to tell", too_high[2] - too_high[1] > 106, on=audit)
    says(
        "Our intervals hold those figures, and zero",
        *[x[1] < 0 and x[2] > printed for x, printed in zip(inheritance, [11, 3], strict=False)],
        on=audit,
    )
share = (replicates / 500) ** 0.5  # The paper's 500 studies have this much of our error.
claims = [
    Claim(
        "Simulation study",
        *key,
        x,
        (low, high),
        "a bootstrap over studies",
        "simulated",
        published_se=share * (high - low) / 3.92,
    )
    for key, (x, low, high) in found.items()
]
says("the ordinary IPM is the *worst*", errors.loc["III"].idxmax() == "ind")
says(
    "so far astray that they are off the scale",
    not heredity.query("model == 'C1'")["mean"].between(-1, 1.6).all(),
)
