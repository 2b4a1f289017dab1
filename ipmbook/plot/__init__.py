"""Figures. Each function but `slider` draws on `ax`, or on new axes, and returns those axes.

Nothing here changes Matplotlib's settings. For the book's look, call
``matplotlib.style.use(ipmbook.plot.STYLE)``. ``PALETTE`` is Okabe and Ito's, which stays distinct
with any common colour blindness.
"""

from ipmbook.plot.by_state import elasticity, kernel, structure
from ipmbook.plot.curves import rate
from ipmbook.plot.density import bifurcation
from ipmbook.plot.diagram import life_cycle
from ipmbook.plot.sliders import slider
from ipmbook.plot.style import PALETTE, STYLE

__all__ = [
    "PALETTE",
    "STYLE",
    "bifurcation",
    "elasticity",
    "kernel",
    "life_cycle",
    "rate",
    "slider",
    "structure",
]
