plain, versus = table.loc[["IPM²", "pop", "ind"]], scores["IPM²"].summary()
tied = scores["ind with a trend"].summary().loc["last five counts"]
by_origin = scores["IPM²"].summary("origin")
origins = {x.table.origin.nunique() for x in scores.values()}
says("each year from 1994 to 2007 is the *origin*", origins == {14})
if draws == 100:
    says("most then have a note", sum(len(x.problems) for x in scores.values()) > 28)
if source == "real":
    last, five = (versus.gap[x] / versus.se[x] for x in ["last count", "last five counts"])
    says("beats the last count, by less than two standard errors", 0 < last < 2)
    says("clearly **loses to the last five counts**", five < -2)
    says("A bias of one sign at every origin", (by_origin.bias["model"] < 0).all())
    says("has risen by nearly 2 on the logit scale", 1.7 < rising.coef.iloc[-1] < 2)
    spread = plain.crps.max() - plain.crps.min()
    says("Neither the counts nor the trait improve the forecast", spread < 5)
    says("only to a tie with the last five counts", abs(tied.gap) < 2 * tied.se)
    says(
        "they hold about as many counts as they should",
        table.coverage["ind with a trend"] > max(0.85, *plain.coverage),
    )
    single = by_origin.crps["model"]
    says("more than twice as badly from its worst origin", single.max() > 2 * single.min())
