"""Draws the picture on the landing page and in the README: python book/figures/landing.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import ipmbook as ipm

z = ipm.Trait("z", 1.6, 3.7, bins=200)
survival = ipm.Rate("survival", "z", "bernoulli", [-9.65, 3.77])
breeding = ipm.Rate("breeding", "z", "bernoulli", [-7.23, 2.60])
weaning = ipm.Rate("weaning", "1", "bernoulli", [1.93])
growth = ipm.Transition("growth", "z", [1.41, 0.557], sd=0.0799)
lamb_size = ipm.Transition("lamb_size", "z", [0.362, 0.709], sd=0.159)
sheep = ipm.IPM(z, survival * growth, 0.5 * survival * breeding * weaning * lamb_size)

plt.style.use([ipm.plot.STYLE, {"font.size": 10.5}])
fig, axes = plt.subplots(1, 5, figsize=(8, 2.8), width_ratios=[1, 0.1, 1, 0.1, 1])
rates, kernel, flock = axes[::2]
kilograms = np.log([5, 10, 20, 40]), [5, 10, 20, 40]

for rate in [survival, breeding]:
    rates.plot(z.midpoints, rate.predict({"z": z.midpoints}), label=rate.name)
rates.set(title="Rates of individuals", ylabel="chance in a year")
rates.legend(loc="upper left", handlelength=1, borderaxespad=0)

limits = [z.lower, z.upper] * 2
kernel.imshow(sheep.matrix().K ** 0.5, origin="lower", extent=limits, aspect="auto")
kernel.text(2.25, 3.0, "survivors", color="white", ha="center")
kernel.text(3.25, 2.05, "lambs", color="white", ha="center")
kernel.set(title="make a kernel,", ylabel="mass next year (kg)")
kernel.set_yticks(*kilograms)

years = ipm.project(sheep, norm.pdf(z.midpoints, 2.3, 0.1), 10)
for height, year in enumerate([10, 3, 1, 0]):
    shape = years.loc[year] / years.loc[year].max()
    flock.fill_between(z.midpoints, height, height + 0.85 * shape, color="C2", alpha=0.8, lw=0)
flock.set_yticks(np.arange(4) + 0.2, [f"year {x}" for x in [10, 3, 1, 0]])
flock.set(title="which moves the flock")

for ax in axes[::2]:
    ax.set_xticks(*kilograms)
    ax.set(xlabel="mass (kg)", xlim=limits[:2])
for ax in axes[1::2]:
    ax.axis("off")
    ax.text(0.5, 0.5, "→", fontsize=22, ha="center", va="center", color="0.4")
fig.savefig(Path(__file__).with_suffix(".png"), dpi=170)
