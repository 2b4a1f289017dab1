says("Some of its lambs outlive any ewe in the census", to_twenty > 0.005, ewes.age.max() < 20)
says("The area under the survival curve is exactly {},", areas.survival)
says("That under breeding is far smaller", areas.breeding < 0.2)
says("Growth looks the most important of all", areas.idxmax() == "growth")
says("within two standard errors", abs(last.mean() - expected.iloc[-1]) < 2 * last.sem())
says("the same to four decimals", abs(log_rates.diff().iloc[1]) < 1e-5)
says("nearly all of them as failures", ewes[ewes.survived == 0].reproduced.mean() < 0.1)
if source == "real":
    says("The real flock would grow by {}% a year", 100 * (rate - 1))
    says(
        "counted in {} Augusts, and has a {}% chance",
        lives.life_expectancy,
        100 * lives.maturity_probability,
    )
    says("of the real flock is {} in place of {}.", log_rates.iloc[2], log_rates.iloc[0])
