plain, with_years = (table.upper - table.lower for table in limits.values())
says("the interval is several times as wide", (with_years > 2.5 * plain).all())
says("trade off along a curve", any("trade off" in problem for problem in flawed.problems))

by_likelihood = ipm.fit_rate(data=fish, **rates["eggs"]).coef["b"]
pulled, b = flawed.summary().loc["eggs.b"], centred.summary().loc["eggs.b"]
says("agrees with its maximum-likelihood estimate", abs(b["mean"] - by_likelihood) < 0.1 * b.sd)
says("its interval holds the true 2", b.lower < 2 < b.upper)
says("its prior pulled the other way", 2 < pulled["mean"] < by_likelihood - 0.5 * b.sd)
