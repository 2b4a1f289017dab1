shape = np.exp(curves - curves.max()).sum()
says(
    "narrow the estimate more than hundreds of broods do",
    shape.counts < shape.records / 2,
    len(broods) > 200,
)
errors = ((summary["mean"] - truth.parameters) / summary.sd).dropna()
says("are near the truth, and the chains agree", errors.abs().max() < 3, summary.r_hat.max() < 1.03)
says("Here both are unremarkable", checked.p.between(0.1, 0.9).all())
reached = census.groupby("year").adult.sum()[17] / bands["IPM²"].upper[17]
says("runs near the upper limit", 0.8 < reached < 1.25)
before, after = (np.log(x.upper / x.lower)[20] for x in bands.values())
says("is less than half as wide", after < before / 2)
says("is within about 2 of the best before", abs(ridge.max() - curves.counts.max()) < 2.5)
says(
    "within half of one, and its standard deviations within a fifth", *gaps.abs().max() < [0.5, 0.2]
)
says("all but exclude the truth", np.exp(curves.counts - curves.counts.max()).iloc[60] < 0.1)
