from ipmbook.studies.claims import Claim

audit = "audit-roe-deer"
ratio = by_hand(p["fertility.year.sd"]) / by_hand(p["fertility.id.sd"] / np.sqrt(250))
says("differ by a factor of about {}.", ratio)
says("the gap between populations is {}% of that between years. This", 100 * shares[250])
says("Among 10 females it is {}% of", 100 * shares[10])
kept = effects["kept for life"]
says(r"lower $\log \lambda$ by {}. A large frailty raises it by {},", -kept.iloc[0], kept.iloc[1])
says("only a tenth of the gap between years", 0.08 < kept.iloc[1] / in_deer.iloc[-1, 0] < 0.12)
says(r"({} / 0.5)^2$, which is about {} females", shares[250], needed)
says("the two nearly cancel", abs(pivots["I(z - 23)"]) < 0.1 * pivots["z"])
years, populations = (in_sheep[x] for x in in_sheep)
share = populations["all"] / years["all"]
says("years matter far more than the quality", share < 0.15)
says("They act most through survival", years.drop("all").idxmax() == "survival")
if source == "real":
    says("of the real flock, the gap between populations is {}% of", 100 * share)
    says("quality has {}% of the effect of years", 100 * share, on=audit)

claims = []
for name, figure, group, size in [("year", "74", "year", 1), ("population", "6.3", "id", 250)]:
    low, high = np.log(ipm.contrast_quality(deer, group, size=size).loc["all"])
    quantity = f"% by which log λ is lower in a bad {name} than in a good one"
    claims.append(Claim("Text", quantity, figure, 100 * (1 - low / high), None, "", "calibrated"))
