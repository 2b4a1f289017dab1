"""How analyses, fits and files reach a model. They read none of its underscored attributes.

`IPM`, `Rate` and `Transition` are what users hold, and every name on them is a promise. Behind
each stands a plain object whose names are not:

=============================  ================================================================
``core_of(model)``             an IPM's `Core`: its ``parameters``, and what `at` has ``fixed``
  ``.cycle.space``             its states
  ``.cycle.flows``             its routes, and in ``.cycle.parts`` each rate's `Definition`
  ``.rates_in(environment)``   every rate on the mesh, checked
  ``.kernels_in(environment)`` P, F and K as operators
``kernels_of(model)``          those of an IPM or a matrix model, in its own environment
``definition_of(rate)``        a rate's `Definition`: its family, predictors and parameters
``terms_of(expression)``       a sum of products of rates, multiplied out
=============================  ================================================================

`model_from`, `rate_from` and `whole_matrix` go the other way.
"""

from ipmbook.model.core import Core
from ipmbook.model.definition import Definition
from ipmbook.model.expression import Expression, Term, Written
from ipmbook.model.ipm import IPM, Model, model_from
from ipmbook.model.kernels import Kernels
from ipmbook.model.matrix import whole_matrix
from ipmbook.model.rates import Part, rate_from

__all__ = [
    "core_of",
    "definition_of",
    "kernels_of",
    "model_from",
    "rate_from",
    "terms_of",
    "whole_matrix",
    "written_form",
]


def core_of(model: IPM) -> Core:
    return model._core


def kernels_of(model: Model) -> Kernels:
    return model._core.kernels if isinstance(model, IPM) else model._kernels


def definition_of(rate: Part) -> Definition:
    return rate._definition


def terms_of(expression: Expression) -> tuple[Term, ...]:
    return expression._terms


def written_form(expression: Expression) -> tuple[Written, dict[str, Definition]]:
    """The expression as it was written, and the rates that it names."""
    return expression._written, expression._parts
