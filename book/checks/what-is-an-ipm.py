says("this flock grows, by {}% a year", 100 * (by_hand - 1))
says(
    "The next two do the same arithmetic and agree with it", np.ptp([*results.values()][:3]) < 1e-8
)
says("The default differs, by {},", results["ipmbook, rescaled (the default)"] - by_hand)
