says("The two agree", np.allclose(means.histories, means["m-array"], atol=0.005))
limits = expit(both.summary()[["lower", "upper"]])
says(
    "tell survival from fidelity",
    limits.upper["survival.Intercept"] < limits.lower["fidelity.Intercept"],
)
