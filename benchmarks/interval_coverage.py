"""How often an IPM²'s 95% intervals hold the truth, over simulated studies."""

from measure import report

from ipmbook.studies.integrated import coverage

if __name__ == "__main__":
    for design in reversed(coverage.DESIGNS):
        found = coverage.study(design, 100 if design == "swallows" else 300, seed=1)
        for chance, table in found.groupby("demographic"):
            label = f"{design}, {'with' if chance else 'without'} chance"
            is_forecast = table.parameter.str.startswith("pairs")
            each = table[~is_forecast].groupby("replicate").covers.mean()
            report(f"{label}: coverage in {len(each)} studies", 100 * each.mean(), "%")
            report(f"{label}: its standard error", 100 * each.sem(), "%")
            doubted = table.groupby("replicate").doubted.first()
            report(f"{label}: fits that fail a check", 100 * doubted.mean(), "%")
            report(f"{label}: coverage in the others", 100 * each[~doubted].mean(), "%")
            own = 100 * table.groupby("parameter").covers.mean()
            shown = own.filter(regex="^(pairs|immigration)")
            for name in dict.fromkeys([own.drop(shown.index).idxmin(), *shown.index]):
                report(f"{label}: {name}", own[name], "%")
