import runpy

audit = "audit-transients"
says("`null_model.responses` does just that", np.allclose(one, done[0]["IPM"]))
first, second = axes.loadings.PC1, axes.loadings.PC2
is_two = 0.86 < axes.explained.iloc[:2].sum() < 0.94
says(
    "against the three attenuations, and the second moves all six the same way",
    (first[:3] > 0).all(),
    (first[3:] < 0).all(),
    (second > 0).all(),
)
says("hold about nine tenths of the variance", is_two)
says("Two components hold about nine tenths", is_two, on=audit)
c = fitted.correlations[1]
is_fast = (
    min(
        c.recruitment,
        c.max_amplification,
        -c.mature_lifespan,
        -c.generation_time,
        -c.max_attenuation,
    )
    > 0.3
)
says("boom harder and bust deeper", is_fast)
says("The first latent variable is the fast-slow axis", is_fast, on=audit)
three = scores.xs(3, level=1)
is_rough = 0.58 < three.magnitude.IPM < 0.74 and 0.25 < three.tendency.IPM < 0.5
says("about two thirds of the variance in magnitude, and under half", is_rough)
says("about two thirds of the magnitude", is_rough, on=audit)
is_worse = (scores.loc["IPM"].iloc[-1] > scores.loc["matrix"].iloc[-1]).all()
says("both are predicted less well from small matrices", is_worse)
says("Both axes are predicted less well", is_worse, on=audit)
says(
    "are the best, and neither explains even half",
    set(single.nlargest(2).index) == {"recruitment", "reproduction_gini"},
    single.max() < 0.5,
)
claims = runpy.run_path("../checks/shared/thesis_tables.py")["claims"](X["IPM"], Y["IPM"])
says(
    "lose about a tenth of what is explained",
    0.06 < 1 - three.magnitude.matrix / three.magnitude.IPM < 0.14,
)
c = fitted.correlations
says(
    "which mature late boom harder, and the third mostly concerns the bust",
    c[2].age_at_maturity > 0.5,
    c[2].max_amplification > 0.3,
    c[3].iloc[-3:].abs().mean() > c[3].iloc[6:9].abs().mean(),
)
