says(r"and lower $\log \lambda$ by {}.", -moved.iloc[0])
says("give the same answer as 15 by 15", abs(moved.iloc[1]) < 1e-9)
says("by less than 0.0001", abs(moved.iloc[2]) < 0.0001)
says("overstates the error by more than a third", naive > 4 / 3 * run.se)
if source == "real":
    own, before, later = slopes.slope / slopes.se
    says("the slope that the script gives, {} ± {}.", *slopes.iloc[0])
    says("a clear slope of the opposite sign", own < -2, before > 2)
    says("unless the winter is one that had not yet happened", abs(later) < 1.96)
