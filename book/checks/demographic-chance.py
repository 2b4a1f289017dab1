says(
    "standard deviation of {} birds in a year. The variances add, so it is {} after",
    112.5**0.5,
    (15 * 112.5) ** 0.5,
)
says("drift far apart", populations.iloc[-1].std() > 2.5 * 150**0.5)
widths = np.exp(curves - curves.max()).sum()
says("say much less about the growth rate", widths.iloc[1] > 3 * widths.iloc[0])
says(
    "are alike, but the standard deviation with chance is more than twice",
    np.ptp(estimates["mean"]) < estimates.sd.max(),
    estimates.sd.iloc[1] > 2 * estimates.sd.iloc[0],
)
says(
    "most intervals miss the truth. With it, nearly all hold it",
    covered[False] < 0.5,
    covered[True] > 0.85,
)
scatter = repeats.groupby("demographic")["mean"].std()
says("scatter about as much either way", scatter.max() < 1.4 * scatter.min())
says(
    "moves {}% of the way to each count. With the rough count it moves {}%",
    100 * believed[1],
    100 * believed[10],
)
