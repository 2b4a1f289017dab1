plain, with_years = (table.upper - table.lower for table in limits.values())
says("the interval is several times as wide", (with_years > 2.5 * plain).all())
says("trade off along a curve", any("trade off" in problem for problem in flawed.problems))
