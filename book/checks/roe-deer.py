from ipmbook.studies.claims import Claim, around

audit = "audit-roe-deer"
each = rows.growth.unstack()
says(
    "The survival of prime females accounts for half",
    abs(shares.P["1-6"] - 0.5) < 0.03,
    shares.iloc[2].sum() < 0.05,
)
says("The large step is the first", growth.diff().abs().idxmax() == 3)
says("by more than 0.1, since it lets yearlings breed", (each[1] - each[3]).mean() > 0.1)
says("moves it by less than 0.005 on average", (each[6] - each[5]).abs().mean() < 0.005)
says("Mass adds little here", abs((each[5] - each[3]).mean()) < 0.015)
says("and ours by less than 0.015", abs((each[5] - each[3]).mean()) < 0.015, on=audit)
says("That closes nearly all of the gap", abs(mended - growth[3]) < 0.2 * (growth[1] - growth[3]))
says(
    "Those from 21 to 25 kg matter most",
    by_mass.iloc[2:4].sum(axis=None) > 0.6 * by_mass.sum(axis=None),
)
misses = (roe_deer.measures(deer) / roe_deer.TARGETS.printed - 1).abs()
says("meet all {} targets to within 6%", len(misses), misses.max() < 0.06, on=audit)

printed = ipm.datasets.published("roe_deer").set_index("model")
means, errors = rows.groupby("model").mean(), rows.groupby("model").sem()
claims = [
    Claim(
        "Table 1",
        f"model {n}: {name.replace('_', ' ')}",
        f"{value:.3f}",
        means.loc[n, name],
        around(means.loc[n, name], errors.loc[n, name]),
        "the error of the mean over simulated studies",
        "calibrated",
    )
    for (n, name), value in printed.stack().items()
]
