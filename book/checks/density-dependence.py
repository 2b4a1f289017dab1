says("stable in nearly all of the 200 draws", (doubt.draws.modulus < 1).sum() >= 190)
says("when the slope is about {} times as steep", runs.index[runs.modulus > 1].max() / slope)

says("by more than two standard errors", slope < -2 * survival.se["center(N)"])
says(
    "Survival has by far the most hold",
    ipm.elasticity(rest, "rates").sum().drop(["growth", "lamb_size"]).idxmax() == "survival",
)
says("a rise tends to be followed by a fall", np.log(rough).diff().autocorr() < 0)
says("At the fitted strength of crowding the flock settles", abs(rest.eigenvalue) < 1)
says("The mean also lies below the equilibrium", rough.mean() < rest.size)
if source == "real":
    real, modelled = (np.log(x).diff().autocorr() for x in (counts, rough))
    says("in the real counts more strongly than in the model", real < modelled)
