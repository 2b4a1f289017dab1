from ipmbook.studies.claims import Claim, quantiles

between, within = np.ptp(ours.mean()), ours.I1.quantile(0.975) - ours.I1.quantile(0.025)
says("span much less than the width of I1's own interval", between < 0.7 * within)
says("the posterior wider", ours[["I2", "D2b"]].std().mean() > ours.I1.std())
if source == "real":
    is_inside = ours.mean()[printed.index].between(printed.lower, printed.upper)
    says("lies inside Table 3's interval", is_inside.all())
    says("all {} mean elasticities lie inside", both.ours.between(both.lower, both.upper).sum())
    is_close = ranking.delta <= 2 * ranking.delta_se
    says("D2b and I2, are within two standard errors", is_close[["D3", "D2b", "I2"]].all())
    says("I1 is clearly behind", not is_close["I1"])
    says("the difference is {}, which is about as much", once - twice, once - twice > 0.6 * between)
    says("our D1b is within 0.003 of I1", abs(copula_gap) < 0.003)
    own, before, later, with_years = slopes.slope / slopes.se
    says("the winter before gives the opposite sign", own < -2, before > 2)
    says("the one a year later no slope at all", abs(later) < 1)
    says("the slope's interval holds zero", abs(with_years) < 1.96)


def claim(where, quantity, figure, values, why=""):
    return Claim(
        where,
        quantity,
        figure,
        values.mean(),
        quantiles(values),
        "95% of the posterior",
        str(source),
        why if source == "real" else "",
    )


claims = [
    claim(
        "Table 3" if quantity == "log_lambda" else "Table 4",
        f"{name}: " + ("log λ" if quantity == "log_lambda" else f"elasticity to {quantity}"),
        "{:.4f} ({:g}, {:g})".format(*row),
        projected[name][quantity],
    )
    for (quantity, name), row in paper.iterrows()
]
signs = {"negative": "< 0", "unclear": "= 0", "positive": "> 0"}
reasons = {
    "D2a": (
        "The NAO's slope depends on which winter goes with a census; we "
        "have not found why ours differs."
    ),
    "D2b": (
        "With eleven years, the interval of the year effects' correlation depends on its prior."
    ),
}
for name, (parameter, _, verdict) in ties.items():
    claims.append(
        claim(
            "Text",
            f"{name}: {parameter}",
            signs[verdict],
            posteriors[name].draws[parameter],
            reasons.get(name, ""),
        )
    )
