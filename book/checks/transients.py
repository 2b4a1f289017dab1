A, a = indices.loc["amplified_inertia"]
says(
    "`transients` gives the same",
    np.allclose([A, a], [v @ n for n in starts.values()]),
    np.allclose(indices.loc["first_step_amplification"], R.loc[1]),
)
says("each settles at a level of its own", np.allclose(R.iloc[-1], [A, a], rtol=0.02), A > 1 > a)
says("is worth about {} seedlings", A / a)
says("The growth rate is the same throughout", np.allclose(coarse.iloc[0], rate))
says(
    "few classes make the bust look milder",
    coarse.iloc[2, 0] > 1.2 * indices.seedlings.max_attenuation,
)
says("It is about {}%.", 100 * share)
says(
    "rises without limit while",
    bounds.iloc[1, 2] > 3 * bounds.iloc[1, 0],
    np.ptp(bounds.iloc[0]) < 0.001,
)
says(
    "the IPM had {} and {}.",
    indices.seedlings.max_attenuation,
    indices["mature plants"].max_amplification,
)
