"""Density dependence: equilibria and bifurcation."""

from ipmbook.analysis.density.equilibria import Equilibrium

__all__ = ["Equilibrium"]
