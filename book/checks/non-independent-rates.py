from ipmbook.studies.claims import Claim, around

says("D3 has {} states", len(D3.states))
says("has a Monte Carlo error of {}.", run.se)
says("by as much as 0.01", change.mean().abs().max() < 0.01)
says("a standard deviation of about five times that", 0.04 < log_lambda.I1.std() < 0.065)
says("the two effects very nearly add up", abs(together - summed) < 0.0005)
says(r"lower D3's $\log \lambda$ by {}.", -moved.iloc[0])
says("Our 81 classes give the same answer as 225", abs(moved.iloc[1]) < 1e-9)
says("by less than 0.0001", abs(moved.iloc[2]) < 0.0001)
says("it gives about {} times the error", run.yearly.std() / len(run.yearly) ** 0.5 / run.se)

claims = []
for quantity, table, signs in [
    ("log λ", change, ["< 0", "< 0", "> 0"]),
    ("% elasticity", percent, ["≥ 0", "≥ 0", "< 0"]),
]:
    for (name, (_, values)), sign in zip(levels.items(), signs, strict=True):
        gap = table[f"{name} {values[2]}"] - table[f"{name} {values[0]}"]
        claims.append(
            Claim(
                "Simulation study",
                f"{name}: change in {quantity} as the tie rises",
                sign,
                gap.mean(),
                around(gap.mean(), gap.sem()),
                "the error of the mean over replicates",
                "simulated",
            )
        )
