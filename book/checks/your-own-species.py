cage = shares.loc["gain: cage"]
says("**cage** the large plants, which comes first in most", cage["comes first"] > 0.5)
says("in none of them does it make the population grow", cage["makes the population grow"] == 0)
if source == "real":
    unmended = first.convergence.query("change == 0").growth_rate.iloc[0]
    says("from {} to {}, which we will soon", unmended, ipm.growth_rate(cryptantha))
