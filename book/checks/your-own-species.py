cage = shares.loc["gain: cage"]
says("**cage** the large plants, which comes first in most", cage["comes first"] > 0.5)
says("in none of them does it make the population grow", cage["makes the population grow"] == 0)
if source == "real":
    unmended = first.convergence.query("change == 0").growth_rate.iloc[0]
    says("from {} to {}, which we will soon", unmended, ipm.growth_rate(cryptantha))

says("It is wider", by_years.draws.iloc[:, 0].std() > result.draws["lambda"].std())
says("Caging does most at every strength", (curves.iloc[1:].idxmax(axis=1) == "cage").all())
if source == "real":
    says("no one measure would be enough", curves.max().max() < 1)
