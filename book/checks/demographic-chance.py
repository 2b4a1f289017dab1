says(
    "standard deviation of {} birds in a year. The variances add, so it is {} after",
    112.5**0.5,
    (15 * 112.5) ** 0.5,
)
says("drift far apart", populations.iloc[-1].std() > 2.5 * 150**0.5)
narrow, wide = (np.array(each)[:, 200] > 0.147 for each in curves.values())  # inside 95% limits
says("overlap around the true rate of 1", narrow.mean() <= 0.5, wide.mean() >= 0.75)
says(
    "with chance is about four times as large",
    3.5 < estimates.sd.iloc[1] / estimates.sd.iloc[0] < 4.6,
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
