from ipmbook.studies.claims import Claim, around

growth, shifts = rows.log10_lambda.unstack(), pd.DataFrame(effects).T.to_numpy()
says("by about 0.06, since it lets yearlings breed", 0.05 < (growth[1] - growth[3]).mean() < 0.07)
says("moves it by less than 0.002 on average", (growth[6] - growth[5]).abs().mean() < 0.002)
says("and ours by less than 0.005", abs((growth[5] - growth[3]).mean()) < 0.005)
year_fall, population_fall = falls["years", "all"], falls["individuals", "all"]
says("falls by {}% from a good year to a bad one, and by {}% from", year_fall, population_fall)
says("has {}% of the effect of years among 250 females, and {}% among", *100 * shares[[250, 10]])
says("a bad and a good year is {}.", gap(deer, "year"))
says(r"a gap of {} between populations, and changes $\log \lambda$ by {} when", *shifts[3])
says("it is {}, beside the paper's kind of gap at {}.", *shifts[4, ::-1])
gaps = soay["gap in log λ"]
says("Years act most through survival", gaps.year.drop("all").idxmax() == "survival")
if source == "real":
    sheep_share = gaps.id["all"] / gaps.year["all"]
    says("have {}% of the effect of years, against {}% in", 100 * sheep_share, 100 * shares[250])

errors = rows.groupby("model").sem()
why = (
    "The deer are calibrated to these results, so likeness to them is "
    "no test. Model 1's printed life expectancy is a misprint."
)
claims = [
    Claim(
        "Table 1",
        f"model {n}: {name.replace('_', ' ')}",
        f"{value:.3f}",
        means.loc[n, name],
        around(means.loc[n, name], errors.loc[n, name]),
        "the error of the mean over simulated studies",
        "calibrated",
        why,
    )
    for (n, name), value in printed.stack().items()
]
for name, figure, fall in [
    ("year", "74", year_fall),
    ("population", "6.3", population_fall),
]:
    claims.append(
        Claim(
            "Text",
            f"% fall in log λ from a good {name} to a bad",
            figure,
            fall,
            None,
            "",
            "calibrated",
            why,
        )
    )
