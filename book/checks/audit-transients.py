import runpy

audit = "audit-transients"
readings = runpy.run_path("../checks/shared/thesis_tables.py")["claims"](X, Y, scale=False)
says("Scaled indices would give 1 throughout", implied.iloc[3:].max() < 0.5)
says("also vary less than ours do", (spreads["the thesis"] < spreads["this reading"]).all())
misses = (fitted.explained[3].to_numpy() - explained["3"]).abs()
near = {x.quantity: abs(x.ours - float(x.published)) for x in readings}
says(
    "come close to the thesis's",
    near["raw life history†: % of variance on PC1"] < 3,
    near["life history: % explained by 1"] < 5,
)
says("it predicts amplification far better", misses.iloc[1:4].min() > 0.15)
