below = pd.DataFrame({k: x.lt(true_pairs).mean() for k, x in totals.items()})
says("about twice as many recruits", 1.6 < worth.iloc[0, 1] / worth.iloc[1, 1] < 2.6)
says("even she does not replace herself", worth.iloc[0, :2].sum() < 1)
says("rests on the {} daughters", len(study.records["inheritance"]))
says("Most rates come back", (misses["chance"].abs() < 1.96).mean() > 0.8)
rainy = fits["chance"].summary().loc["inheritance.rain_next"]
says("could not be told from zero", rainy.lower < 0 < rainy.upper)
says("C3 is too high in every year from 2008", (below.C3.loc[2008:] < 0.025).all())
says("about a quarter more pairs than expected", 1.2 < true_pairs[2003] / expected < 1.3)
says("about {} standard errors too high", misses["C3"]["immigration.Intercept"])
says("its interval holds the truth", abs(misses["chance"]["immigration.Intercept"]) < 1.96)
says("holds the truth throughout", below.chance.loc[2004:].between(0.025, 0.975).all())
says("The ordinary IPM fails", totals["ind"][2010].median() < 5)
costs = climate.average - climate
says(
    "by about 0.02, and the two about add up",
    costs.iloc[1:3].between(0.01, 0.03).all(),
    abs(costs.both - costs.iloc[1:3].sum()) < 0.002,
)
says(
    "Two of its intervals miss the truth",
    (misses["chance"].filter(like="inheritance").abs() > 1.96).sum() == 2,
)
says("even has the wrong sign", fits["chance"].draws["inheritance.second"].mean() > 0)
says("some two fifths of the change", 0.35 < costs["laying only"] / costs.both < 0.45)
