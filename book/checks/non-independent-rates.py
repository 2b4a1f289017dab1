from ipmbook.studies.claims import Claim, around

audit = "audit-non-independent"
slid = pd.Series({rho: run.log_rate for rho, run in by_rho.items()})
says("the lower its long-run growth", slid.is_monotonic_decreasing)
says("moves by less than 0.003", np.ptp(slid) < 0.003)
says(
    "The cost lowers growth a little, and the copula not at all",
    rates.D1a < rates.I1,
    rates.D1b == rates.I1,
)
says("a positive correlation lowers it more", rates.D2b < rates.I2 < rates.I1)
says("Differences among ewes do the opposite", rates.D3 > rates.I3 > rates.I1)
says("by as much as 0.01", change.mean().abs().max() < 0.01)
says("a standard deviation of several times that", 0.03 < log_lambda.I1.std() < 0.08)
says("The fall is several times that in D1a", fall > 3 * (rates.I1 - rates.D1a))
says("The mean rises with age", by_age[[0, 3, 6]].is_monotonic_increasing)
says("The two effects very nearly add up", abs(together - summed) < 0.0005)
arch = by_level(change, "D2a").mean()
says("The driver's curve bends", arch[0] > arch[[-0.4, 0.4]].mean())

elastic = results["growth.Intercept"].unstack()
percent = 100 * (elastic.div(elastic.I1, axis=0) - 1)
claims = []
for quantity, table, signs in [
    ("log λ", change, ["< 0", "< 0", "> 0"]),
    ("% elasticity", percent, ["≥ 0", "≥ 0", "< 0"]),
]:
    for name, sign in zip(levels, signs, strict=True):
        curve = by_level(table, name)
        # Each half of a curve is scored, since its two ends alone would hide a hump.
        for half, gap in [
            ("negative to none", curve[0] - curve.iloc[:, 0]),
            ("none to positive", curve.iloc[:, -1] - curve[0]),
        ]:
            claims.append(
                Claim(
                    "Figure 2",
                    f"{name}: change in {quantity}, tie from {half}",
                    sign,
                    gap.mean(),
                    around(gap.mean(), gap.sem()),
                    "the error of the mean over replicates",
                    "simulated",
                )
            )
held = np.reshape([x.verdict == "agrees" for x in claims], (2, 3, 2))
says("Both hold on each half of every curve", held[0].all(), on=audit)
says("It is reversed for quality, and gone for correlated years", held[1, 1:].all(), on=audit)
says("the elasticity rises and then falls", held[1, 0, 0], not held[1, 0, 1], on=audit)
