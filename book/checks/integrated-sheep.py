plain, versus = table.loc[["IPM²", "pop", "ind"]], scores["IPM²"].summary()
tied = scores["ind with a trend"].summary().loc["last five counts"]
by_origin = scores["IPM²"].summary("origin")
says(
    "From each origin, the model is fitted",
    all(x.table.origin.nunique() == len(origins) for x in scores.values()),
)
says("The first scores its error, {}.", crps([380], 400))
says("and it scores {} as well", crps([340, 420], 400))
medians = scores["IPM²"].table.query("forecast == 'model' and stage == 'total' and ahead > 2")
says("soon pulls it toward one level", medians["median"].std() < medians.observed.std() / 2)
if source == "real":
    says(
        "**loses to the last five counts**, and its forecasts are far too low",
        versus.gap["last five counts"] < -versus.se["last five counts"],
        versus.bias["model"] < -50,
    )
    says("A bias of one sign at every origin", (by_origin.bias["model"] < 0).all())
    says("has risen by nearly 2 on the logit scale", 1.7 < rising.coef.iloc[-1] < 2)
    says(
        "Neither the counts nor the trait improve the forecast",
        np.ptp(plain.crps) < 0.15 * plain.crps.min(),
    )
    says(
        "only to a tie with the last five counts",
        abs(tied.gap) < 2 * tied.se,
        table.crps["ind with a trend"] < plain.crps.min(),
    )
    says(
        "which hold more of the counts",
        table.coverage["ind with a trend"] > table.coverage["last five counts"],
    )
    winners = set(each.idxmin(axis=1))
    says("a naive forecast wins at every origin", winners == {"last count", "last five counts"})
    single = by_origin.crps["model"]
    says("about twice as badly from its worst origin", 1.5 < single.max() / single.min() < 3)
says("None falls short here", not any(x.problems for x in scores.values()))
