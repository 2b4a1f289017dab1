plain, with_years = (table.upper - table.lower for table in limits.values())
says("the interval is several times as wide", (with_years > 2.5 * plain).all())
says("the sampler cannot follow", bool(stuck.problems))
