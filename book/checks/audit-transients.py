import runpy

audit = "audit-transients"
readings = runpy.run_path("../checks/shared/thesis_tables.py")["claims"](X, Y, scale=False)
says("Scaled indices would give 1 throughout", implied.iloc[3:].max() < 0.5)
says("also vary less than ours do", (spreads["the thesis"] < spreads["this reading"]).all())
misses = (fitted.explained[3].to_numpy() - explained["3"]).abs()
says(
    "come close to the thesis's. The amplifications do not",
    misses.iloc[[0, 4, 5, 6]].max() < 0.12,
    misses.iloc[1:4].min() > 0.1,
)
