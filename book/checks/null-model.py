audit = "audit-null-model"
says("they look like a trade-off", np.corrcoef(s[kept], f[kept])[0, 1] < -0.8)
says(
    "Check its first plant against ours",
    abs(np.log(ipm.growth_rate(one)) - prior.log_lambda[0]) < 1e-6,
)
says("About a third are kept", 0.3 < len(persisting) / len(prior) < 0.38)
says(
    "line up from fast to slow as the database's do",
    all(
        x.loadings.PC1.generation_time > 0.2 and x.loadings.PC1.recruitment < -0.2
        for x in axes.values()
    ),
)
says("The strongest are negative", (strongest[:2] < 0).all(), strongest.abs().max() < 0.6)
says("The correlation is now almost", np.corrcoef(np.transpose(chain))[0, 1] < -0.98)
narrow, *shifted = targets.values()
is_mean = narrow > 0.9 and min(shifted) < narrow - 0.1
says("hardly changes with the target's spread, and changes more with its mean", is_mean)
says("The first axis moves with the mean", is_mean, on=audit)
says("is uncertain, and shifts when", again.std().min() > 0.03, np.ptp(gain) > 0.02)
if source == "real":
    says("both share the first axis", alike.iloc[0].min() > 0.8)
    says(
        "is about zero with all the species, or without the six, and larger",
        abs(gain.iloc[1]) < 0.08,
        abs(gain.iloc[0]) < 0.08,
        gain.iloc[2] > 0.12,
    )
    says("every interval holds zero", (again.quantile([0.025, 0.975]).prod() < 0).all())
    second, third = axes["database"].explained.iloc[1:3]
    says("are close in variance", third > 0.7 * second)
    says("share the real first axis", alike.iloc[0].min() > 0.8, on=audit)
    if most == 500:
        for label, name in zip(["All 97", "Without the six†", "Without eight†"], sets, strict=True):
            says(
                f"| {label} | {{}} | {{}} to {{}} |",
                gain[name],
                *again[name].quantile([0.025, 0.975]),
                on=audit,
            )
