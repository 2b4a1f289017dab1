says(
    "does not change the growth rate",
    abs(ipm.growth_rate(short) / ipm.growth_rate(tree) - 1) < 0.005,
)
says("could not follow its growth", tree.trait.bins > 100)
says("The true growth rate is {}.", np.exp((0.3 * 0.6) ** 2 / 2))
says("a vanishing share of giants", ipm.growth_rate(annual(clamp=False)) > 1000)
says("few live to reach it", ipm.life_history(monocarp).maturity_probability < 0.1)
averaged = ipm.IPM(None, P=0.3, F=0.03 * by_plot, groupings={"plot": "average"})
says(
    "Lifelong and averaged effects agree here",
    abs(ipm.growth_rate(averaged) - ipm.growth_rate(plots)) < 1e-3,
)
