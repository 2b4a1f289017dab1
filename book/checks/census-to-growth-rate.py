says("Some of its lambs outlive any ewe in the census", to_twenty > 0.005, ewes.age.max() < 20)
says("The area under the survival curve is exactly {},", areas.survival)
says("That under breeding is far smaller", areas.breeding < 0.2)
says("Growth looks the most important of all", areas.idxmax() == "growth")
says("within two standard errors", abs(last.mean() - expected.iloc[-1]) < 2 * last.sem())
says(
    "Here a more flexible form wins", ipm.fit_transition("z_next ~ s(z)", ewes).aic < growth.aic - 4
)
says("moves by less than 0.02", abs(np.log(ipm.growth_rate(curved) / rate)) < 0.02)
says("Now almost no lamb reaches 20", share < 0.002)
says("survival matters far more than breeding", areas.survival > 4 * areas.breeding)
says("nearly all of them as failures", ewes[ewes.survived == 0].reproduced.mean() < 0.1)
if source == "real":
    says("The real flock would grow by {}% a year", 100 * (rate - 1))
    says(
        "counted in {} Augusts, and has a {}% chance",
        lives.life_expectancy,
        100 * lives.maturity_probability,
    )
    says("from {} to {}: half as much growth again", *log_rates)
    says("the standard error is {}, nearly half", np.sqrt(variance))
says("The growth rate falls too", ipm.growth_rate(aged) < rate)
