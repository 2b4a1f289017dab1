"""A synthetic census, and regressions on it as they are written here and in R."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

ROWS, SHOWN = 1500, 30


def table():
    rng = np.random.default_rng(14)
    t = pd.DataFrame({"z": rng.uniform(0.5, 4, ROWS), "x": rng.normal(size=ROWS)})
    site, plot, year = (rng.integers(n, size=ROWS) for n in (8, 5, 12))
    t["site"], t["plot"], t["year"] = [f"s{i}" for i in site], plot + 1, 2001 + year
    t["id"], t["sex"] = rng.integers(300, size=ROWS), rng.choice(["f", "m"], ROWS)
    t["age"], t["area"] = rng.integers(1, 9, ROWS), rng.uniform(0.5, 3, ROWS)
    t["w"], t["trials"] = rng.integers(1, 5, ROWS), rng.poisson(6, ROWS)
    z, wave = t.z - 2, np.sin(2 * t.z) * np.where(t.sex == "f", 0.6, -0.3)
    effects = rng.normal(0, 0.4, 8)[site] + rng.normal(0, 0.35, (8, 5))[site, plot]
    effects += rng.normal(0, 0.35, 12)[year] + rng.normal(0, 0.25, 12)[year] * z
    eta = 0.3 + 0.5 * z + effects + wave + 0.3 * np.cos(t.x * z) + rng.normal(0, 0.3, 300)[t.id]
    mean = np.exp(eta)
    t["alive"], t["bred"] = (1 * (rng.random(ROWS) < p) for p in (expit(eta), ndtr(eta - 0.5)))
    t["fruits"], t["seeds"] = rng.binomial(t.trials, expit(eta - 1)), rng.poisson(mean * t.area)
    t["clumps"], t["mass"] = rng.negative_binomial(2, 2 / (2 + mean)), rng.gamma(4, mean / 4)
    for name, law in [("litter", stats.poisson(mean)), ("brood", stats.nbinom(2, 2 / (2 + mean)))]:
        t[name] = law.isf(law.sf(0) * rng.random(ROWS))
    t["grown"] = 5 + eta + rng.normal(0, 0.4, ROWS)
    t["uneven"] = 1 + t.z + rng.normal(0, np.exp(-1 + 0.6 * np.sin(2 * t.z)))
    t["fanned"] = (1 + t.z + 0.4 * t.x + effects / 2) * (1 + rng.normal(0, 0.15, ROWS))
    t["share"] = rng.beta(10 * expit(eta / 2), 10 * expit(-eta / 2))
    t["amount"] = rng.gamma(4, np.exp(0.5 * z + 0.2 * t.x) / 4)
    t.loc[rng.random(ROWS) < 0.1, ["alive", "grown"]] = np.nan  # Their z still sets the knots.
    return t


def new_rows():
    """Some of its rows, of which the first two lie beyond all the others."""
    new = table().head(SHOWN)
    new.loc[:1, "z"] = [0.3, 4.5]
    return new


class Case(NamedTuple):
    function: str  # R's
    formula: str
    family: str
    options: dict | None = None
    in_r: str | None = None  # its formula, where that differs
    more: str = ""  # and its other arguments

    @property
    def name(self):
        options = "".join(f" {key}={value}" for key, value in (self.options or {}).items())
        return f"{self.function} {self.family}: {self.formula}{options}"

    @property
    def call(self):
        options = self.options or {}
        arguments = [self.in_r or self.formula, "data = d", *filter(None, [self.more])]
        if self.function not in ("lmer", "gls", "lme", "glm.nb") and "family" not in self.more:
            link = options.get("link", "log" if self.family == "gamma" else None)
            family = IN_R.get(self.family, self.family)
            arguments.append(f"family = {family}({f'link = {link!r}' if link else ''})")
        if "weights" in options:
            arguments.append(f"weights = {options['weights']}")
        if self.function == "gam":
            arguments.append(f"method = {options.get('method', 'REML')!r}")
        return f"{self.function}({', '.join(arguments)})" + " # own rows" * self.is_on_own_rows

    @property
    def is_on_own_rows(self):
        """On new rows R scales a nested variable anew, and lme4 errs if two terms share effects."""
        return any(x in self.formula for x in ["ns(scale(", "I(scale(", "(sex | year)"])


IN_R = {
    "bernoulli": "binomial",
    "normal": "gaussian",
    "gamma": "Gamma",
    "beta": "beta_family",
    "negative_binomial": "nbinom2",
    "truncated_negative_binomial": "truncated_nbinom2",
}
FRUITS = "cbind(fruits, trials - fruits)"
FUNCTIONS = [
    "poly(z, 3)",
    "poly(z, 2, raw = TRUE) * sex",
    "poly(log(z), degree = 2):sex + x",
    "ns(z, 3)",
    "ns(z, df = 4, intercept = TRUE) - 1",
    "splines::ns(scale(z), knots = c(-0.5, 1), Boundary.knots = c(-1.5, 1.5)) + ns(age, 2)",
    "bs(z, 5)",
    "ns(pmax(age - 3, 0), 3)",
    "bs(z, degree = 1, knots = log(c(5, 12))) + bs(x)",
    "scale(z) + I(scale(z)^2) + scale(log(area), scale = FALSE)",
    "scale(z, center = FALSE) + poly(pmin(z, 3), 2):as.factor(age > 4)",
    "factor(ifelse(age > 2, 'old', 'young')) * pmax(z, 1) + as.logical(age %% 2)",
    "log(z, 2) + I(site %in% c('s1', 's2')) + log(area, base = 10)",
    "relevel(factor(site), ref = 's3') + I(factor(age) == 3) + z",
]
CASES = [
    *(Case("glm", f"alive ~ {terms}", "bernoulli") for terms in FUNCTIONS),
    Case("glm", f"{FRUITS} ~ z + sex", "binomial"),
    Case("glm", f"{FRUITS} ~ z", "binomial", {"weights": "w", "link": "probit"}),
    Case("glm", "fruits / trials ~ z", "binomial", {"weights": "trials"}),
    Case("glm", "bred ~ z * sex", "bernoulli", {"link": "probit"}),
    Case("glm", "bred ~ z + offset(log(area))", "bernoulli", {"link": "cloglog"}),
    Case("glm", "alive ~ z", "bernoulli", {"weights": "w"}),
    Case("glm", "seeds ~ z + offset(log(area))", "poisson", {"weights": "w"}),
    Case("glm", "seeds ~ z", "poisson", {"link": "sqrt"}),
    Case("glm", "seeds ~ I(z^2)", "poisson", {"link": "identity"}, more="start = c(1, 1)"),
    Case("glm", "mass ~ z", "poisson"),
    Case("glm", "amount ~ z + x", "gamma"),
    Case("glm", "amount ~ log(z) + x", "gamma", {"link": "inverse", "weights": "w"}),
    Case("glm", "grown ~ z + offset(x / 10)", "normal", {"weights": "w"}),
    Case("glm", "grown ~ z", "normal", {"link": "log"}),
    Case("glm.nb", "clumps ~ z + offset(log(area))", "negative_binomial", {"weights": "w"}),
    Case("glmer", "alive ~ z + (1 | site/plot)", "bernoulli"),
    Case("glmer", "alive ~ z + (z || year)", "bernoulli"),
    Case("glmer", "bred ~ z + (1 | year)", "bernoulli", {"link": "probit"}),
    Case("glmmTMB", "bred ~ z + (1 | year) + (1 | id)", "bernoulli", {"link": "probit"}),
    Case("glmmTMB", "mass ~ z + (1 | id)", "gamma"),
    Case("glmmTMB", "brood ~ z + (1 | id)", "truncated_negative_binomial"),
    Case("glmmTMB", "bred ~ z + (1 | site:plot)", "bernoulli", {"link": "cloglog"}),
    Case("glmer", f"{FRUITS} ~ poly(z, 2) + (z | year) + (1 | id)", "binomial"),
    Case("glmer", "seeds ~ z + offset(log(area)) + (1 | site/plot)", "poisson"),
    Case("lmer", "grown ~ z + (1 | year) + (0 + z | year) + (1 | site/plot/sex)", "normal"),
    Case("lmer", "grown ~ ns(z, 3) + (1 | site) + (scale(z) | year)", "normal", {"weights": "w"}),
    Case("lmer", "grown ~ z + (z | year) + (sex | year) + (1 | site)", "normal"),
    Case("lmer", "grown ~ z + (z || year)", "normal", {"method": "ML"}, more="REML = FALSE"),
    Case("glmmTMB", "litter ~ z", "truncated_poisson"),
    Case("glmmTMB", "litter ~ z + offset(log(area)) + (1 | site/plot)", "truncated_poisson"),
    Case("glmmTMB", "brood ~ z + sex", "truncated_negative_binomial"),
    Case("glmmTMB", "brood ~ z + (z | year) + (1 | site)", "truncated_negative_binomial"),
    Case("glmmTMB", "clumps ~ z + (z | year) + (1 | site)", "negative_binomial"),
    Case("glmmTMB", "mass ~ z + (z || year) + (1 | site:plot)", "gamma"),
    Case("glmmTMB", "bred ~ z + (1 | site/plot)", "bernoulli", {"link": "probit"}),
    Case("glmmTMB", "seeds ~ z + (z | year) + (1 | id) + (1 | site:plot)", "poisson"),
    Case("glmmTMB", "share ~ z + (1 | site)", "beta", {"link": "probit"}),
    Case("glmmTMB", "uneven ~ z", "normal", {"sd": "ns(z, 4)"}, more="dispformula = ~ ns(z, 4)"),
    Case("gam", "grown ~ sex + s(z, by = sex)", "normal"),
    Case("gam", "grown ~ s(z) + s(z, by = x, k = 6)", "normal", {"weights": "w"}),
    Case("gam", "grown ~ sex + s(z) + s(z, by = sex, m = 1)", "normal"),
    Case("gam", "alive ~ factor(plot) + s(z, by = factor(plot), k = 5, bs = 'cr')", "bernoulli"),
    Case("gam", "grown ~ s(z, bs = 'cr', k = 7)", "normal", {"method": "ML"}),
    Case("gam", "grown ~ s(z, k = 5, fx = TRUE) + x", "normal"),
    Case("gam", "grown ~ z + s(z)", "normal"),
    Case("gam", "seeds ~ s(z, bs = 'cr') + s(site, bs = 're') + offset(log(area))", "poisson"),
    Case(
        "gam",
        "alive ~ z + s(year, bs = 're') + s(z, year, bs = 're') + s(site, sex, bs = 're')",
        "bernoulli",
        in_r="alive ~ z + s(fy, bs = 're') + s(z, fy, bs = 're') + s(site, sex, bs = 're')",
    ),
    Case("gam", "grown ~ s(z) + s(z, site, bs = 'fs', k = 6)", "normal"),
    Case("gam", f"{FRUITS} ~ s(z, site, bs = 'fs', k = 5, m = 1)", "binomial"),
    Case("gam", "grown ~ te(z, x)", "normal"),
    Case("gam", "seeds ~ te(z, x, k = c(6, 4), bs = 'tp') + s(site, bs = 're')", "poisson"),
    Case("gam", "grown ~ sex + te(z, x, by = sex, k = 4)", "normal"),
    Case("gam", "grown ~ s(z) + s(x) + ti(z, x)", "normal"),
    Case("gam", "amount ~ s(z) + s(x)", "gamma"),
    Case("gam", "bred ~ s(z)", "bernoulli", {"link": "cloglog"}),
    Case(
        "gam", "uneven ~ z", "normal", {"sd": "s(z)"}, "list(uneven ~ z, ~ s(z))", "family = gaulss"
    ),
    Case(
        "gam",
        "uneven ~ s(z) + s(x)",
        "normal",
        {"sd": "sex + s(z, by = sex)"},
        "list(uneven ~ s(z) + s(x), ~ sex + s(z, by = sex))",
        "family = gaulss",
    ),
    Case(
        "gls",
        "fanned ~ z + x",
        "normal",
        {"sd": "log(fitted())"},
        more="weights = varPower(), method = 'ML'",
    ),
    Case(
        "lme",
        "fanned ~ z + x + (1 | site)",
        "normal",
        {"sd": "fitted(.)"},
        "fanned ~ z + x",
        "random = ~ 1 | site, weights = varExp()",
    ),
]
