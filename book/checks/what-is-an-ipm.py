says("this flock grows, by {}% a year", 100 * (by_hand - 1))
says(
    "The next two do the same arithmetic and agree with it", np.ptp([*results.values()][:3]) < 1e-8
)
says("The default differs, by {},", results["ipmbook, rescaled (the default)"] - by_hand)

wide = [ipm.IPM(ipm.Trait("z", 1.2, 4.2), P, F).replace({"growth.sd": x}) for x in [0.04, 0.2]]
says("The growth rate hardly moves", np.ptp([*map(ipm.growth_rate, wide)]) < 0.002)
says("must fall to about {}.", critical)
says("to {}, so two more deaths", chance)
says("The population grows by about {}% a year", 100 * (ipm.growth_rate(plant) - 1))
says("falls from 1.020 to {},", ipm.growth_rate(ipm.IPM(z, P, adult * F, ages=2)))
