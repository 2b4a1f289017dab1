from ipmbook.studies.claims import Claim, around, quantiles

audit = "audit-non-independent"
between, within = np.ptp(growth.mean()), np.ptp(quantiles(growth.I1))
says("span much less than the width of I1's own interval", between < 0.7 * within)
is_wider = set(growth.std().nlargest(2).index) == {"I2", "D2b"}
says("I2 and D2b, are the least sure", is_wider)
plain, with_years = slopes.itertuples()
says(
    "about doubles. Its interval then holds zero",
    1.6 < with_years.se / plain.se < 2.5,
    abs(with_years.slope) < 1.96 * with_years.se,
)
cost, copula, nao, rho, psi = (ties[x] for x in ties)
says("All eight posteriors pass their checks", not any(x.problems for x in posteriors.values()))
says("We left out the two models", ranking.unreliable.max() < 3)
if source == "real":
    says(
        "it is strongly negative, and much further",
        psi.mean() < -0.5,
        psi.mean() < np.corrcoef(effects)[0, 1] - 0.2,
    )
    is_negative = min((cost < 0).mean(), (psi < 0).mean()) > 0.96
    says("lambs that breed grow less, and ewes that breed well", is_negative)
    says("toward a positive", (rho > 0).mean() > 0.85)
    says("The NAO's slope looks clear too", quantiles(nao)[1] < 0)
    says("about as far as all eight models span", 0.5 < (0.0465 - 0.0308) / between < 2.5)
    is_close = ranking.delta <= 2 * ranking.delta_se
    says("predict best, and cannot be told apart", set(ranking.index[:2]) == {"D2b", "I2"})
    says("cannot be told apart", is_close[["D2b", "I2"]].all())
    says("I1 is clearly behind", not is_close["I1"])
    says("Nearly all of each posterior is below zero", is_negative, on=audit)
    says("Most of the posterior is above zero", (rho > 0).mean() > 0.85, on=audit)
    says(
        "The copula's interval holds zero, and the NAO's does not",
        np.prod(quantiles(copula)) < 0,
        quantiles(nao)[1] < 0,
        on=audit,
    )
    says("The eight means span less than", between < 0.7 * within, is_wider, on=audit)
    is_largest = means.loc["breeding.z"].idxmax() == "D3"
    says("D3 gives breeding more weight than any other", is_largest)
    says("Its elasticities to breeding are the largest", is_largest, on=audit)
    gap = np.log(ipm.growth_rate(life_cycle("D1b")) / ipm.growth_rate(life_cycle("I1")))
    says("our D1b is within 0.003 of I1", abs(gap) < 0.003, on=audit)

claims = []
for row in ipm.datasets.published("fung").itertuples():
    is_rate = row.quantity == "log_lambda"
    found = growth[row.model] if is_rate else elastic[row.model][row.quantity]
    quantity = f"{row.model}: " + ("log λ" if is_rate else f"elasticity to {row.quantity}")
    # The sheep are the paper's own, so two means should differ by Monte Carlo error alone.
    error = (row.upper - row.lower) / 3.92 / 500**0.5
    claims.append(
        Claim(
            "Table 3" if is_rate else "Table 4",
            quantity,
            f"{row.mean:.4f}",
            found.mean(),
            around(found.mean(), found.sem()),
            "Monte Carlo error, for a posterior mean",
            str(source),
            published_se=error,
        )
    )
for (name, found), sign in zip(ties.items(), ["< 0", "= 0", "= 0", "> 0", "< 0"], strict=True):
    claims.append(
        Claim(
            "Text",
            name,
            sign,
            found.mean(),
            quantiles(found),
            "95% of the posterior, for a tie",
            str(source),
        )
    )
