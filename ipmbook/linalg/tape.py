"""Exact derivatives of NumPy code, with nothing to import or compile.

A `Taped` array notes each operation that it takes part in, and `gradient` goes back through the
notes (reverse-mode differentiation). It knows the operations that most kernels are made of, and
raises `NotImplementedError` at any other. At a corner it takes the same slope as JAX does.
"""

import functools
import itertools
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

Name = TypeVar("Name")
Back = Callable[[Any], Any]  # from the derivative by a result to that by one of its arguments
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def _larger(a: Any, b: Any) -> Any:
    return (a > b) + 0.5 * (a == b)


# For each argument, its `Back` as a function of that derivative, the result and the arguments.
_RULES: dict[Any, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda g, *_: g, lambda g, *_: g),
    np.subtract: (lambda g, *_: g, lambda g, *_: -g),
    np.multiply: (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    np.divide: (lambda g, y, a, b: g / b, lambda g, y, a, b: -g * y / b),
    np.power: (
        lambda g, y, a, b: g * np.where(b == 0, 0.0, b * a ** (b - 1.0)),
        lambda g, y, a, b: g * y * np.log(np.where(a == 0, 1.0, a)),
    ),
    np.maximum: (lambda g, y, a, b: g * _larger(a, b), lambda g, y, a, b: g * _larger(b, a)),
    np.minimum: (lambda g, y, a, b: g * _larger(b, a), lambda g, y, a, b: g * _larger(a, b)),
    np.negative: (lambda g, *_: -g,),
    np.absolute: (lambda g, y, x: np.where(x >= 0, g, -g),),
    np.exp: (lambda g, y, x: g * y,),
    np.expm1: (lambda g, y, x: g * (y + 1),),
    np.log: (lambda g, y, x: g / x,),
    np.log1p: (lambda g, y, x: g / (1 + x),),
    np.log10: (lambda g, y, x: g / (x * np.log(10)),),
    np.sqrt: (lambda g, y, x: g / (2 * y),),
    np.tanh: (lambda g, y, x: g * (1 - y * y),),
    special.expit: (lambda g, y, x: g * y * (1 - y),),
    special.logit: (lambda g, y, x: g / (x * (1 - x)),),
    special.ndtr: (lambda g, y, x: g * np.exp(-0.5 * x * x - _LOG_ROOT_TWO_PI),),
    special.log_ndtr: (lambda g, y, x: g * np.exp(-0.5 * x * x - _LOG_ROOT_TWO_PI - y),),
    special.gammaln: (lambda g, y, x: g * special.digamma(x),),
}
_FLAT: set[Any] = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
_FLAT |= {np.ndim, np.shape, np.ones_like}
_FLAT |= {np.isinf, np.isnan, np.floor, np.ceil, np.trunc, np.sign, np.isfinite}
_COUNTER = itertools.count()


def plain(x: Any) -> Any:
    """The value, through which no derivative passes."""
    return x.value if type(x) is Taped else x


def noted(value: Any, *steps: tuple[Any, Back]) -> Any:
    """`value`, with the way back to each argument that it came from."""
    own = [step for step in steps if type(step[0]) is Taped]
    return Taped(value, own) if own else value


def noted_together(value: Any, arguments: Sequence[Any], back: Back) -> Any:
    """The same, for a `back` that stacks the derivatives by all of the `arguments`."""
    slopes: list[np.ndarray] = []

    def part(g: Any, i: int) -> np.ndarray:
        slopes[:] = slopes or back(g)
        return slopes[i]

    return noted(value, *((x, functools.partial(part, i=i)) for i, x in enumerate(arguments)))


class Taped(NDArrayOperatorsMixin):
    dtype = np.dtype(float)

    def __init__(self, value: Any, steps: Sequence[tuple["Taped", Back]] = ()) -> None:
        self.value, self.steps, self.order = np.asarray(value), steps, next(_COUNTER)
        self.shape, self.ndim, self.size = self.value.shape, self.value.ndim, self.value.size

    # Like JAX's arrays, it is never changed in place.
    __iadd__, __isub__ = NDArrayOperatorsMixin.__add__, NDArrayOperatorsMixin.__sub__
    __imul__, __itruediv__ = NDArrayOperatorsMixin.__mul__, NDArrayOperatorsMixin.__truediv__

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise NotImplementedError(f"{ufunc.__name__}.{method}")
        if ufunc is np.matmul:
            return _matmul(*given)
        values = [plain(x) for x in given]
        if ufunc in _FLAT:
            return ufunc(*values)
        if ufunc not in _RULES:
            raise NotImplementedError(ufunc.__name__)
        y = ufunc(*values)
        pairs = zip(given, _RULES[ufunc], strict=True)
        return noted(y, *((x, lambda g, rule=rule: rule(g, y, *values)) for x, rule in pairs))

    def __array_function__(self, function: Any, _: Any, given: Any, options: Any) -> Any:
        if function in _FLAT:
            return function(*map(plain, given), **options)
        if function not in _FUNCTIONS:
            raise NotImplementedError(function.__name__)
        return _FUNCTIONS[function](*given, **options)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("A plain array would lose the derivative.")

    __bool__ = __float__ = __array__

    def __getattr__(self, name: str) -> NoReturn:
        is_of_arrays = not name.startswith("_") and hasattr(np.ndarray, name)
        raise NotImplementedError(name) if is_of_arrays else AttributeError(name)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> Any:
        def back(g: Any) -> np.ndarray:
            places = np.arange(self.size).reshape(self.shape)[index]
            return np.bincount(places.ravel(), g.ravel(), self.size).reshape(self.shape)

        return noted(self.value[index], (self, back))

    def reshape(self, *shape: Any) -> Any:
        return noted(self.value.reshape(*shape), (self, lambda g: g.reshape(self.shape)))

    def swapaxes(self, i: int, j: int) -> Any:
        return noted(self.value.swapaxes(i, j), (self, lambda g: g.swapaxes(i, j)))

    def _reduced(self, kept: np.ndarray, axis: Any, keepdims: bool, share: Any) -> Any:
        def back(g: Any) -> np.ndarray:
            return np.broadcast_to(g.reshape(kept.shape) * share, self.shape)

        return noted(kept if keepdims else kept.squeeze(axis), (self, back))

    def sum(self, axis: Any = None, keepdims: bool = False) -> Any:
        return self._reduced(self.value.sum(axis, keepdims=True), axis, keepdims, 1.0)

    def max(self, axis: Any = None, keepdims: bool = False) -> Any:
        is_most = self.value == (most := self.value.max(axis, keepdims=True))
        return self._reduced(most, axis, keepdims, is_most / is_most.sum(axis, keepdims=True))

    def min(self, axis: Any = None, keepdims: bool = False) -> Any:
        return -(-self).max(axis, keepdims)


def _matmul(a: Any, b: Any) -> Any:
    if np.ndim(b) == 1:
        return (a * b).sum(-1)
    if np.ndim(a) == 1:
        raise NotImplementedError("matmul")
    x, y = plain(a), plain(b)
    return noted(x @ y, (a, lambda g: g @ y.mT), (b, lambda g: x.mT @ g))


def _where(test: Any, yes: Any, no: Any) -> Any:
    steps = (yes, lambda g: np.where(test, g, 0.0)), (no, lambda g: np.where(test, 0.0, g))
    return noted(np.where(test, plain(yes), plain(no)), *steps)


def _concatenate(arrays: Sequence[Any], axis: int = 0) -> Any:
    stops = np.cumsum([x.shape[axis] for x in arrays])
    steps = ((x, lambda g, i=i: np.split(g, stops, axis)[i]) for i, x in enumerate(arrays))
    return noted(np.concatenate([plain(x) for x in arrays], axis), *steps)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.concatenate: _concatenate,
    np.broadcast_to: lambda x, shape: noted(np.broadcast_to(x.value, shape), (x, lambda g: g)),
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    np.diff: lambda x: x[..., 1:] - x[..., :-1],
}

#: NumPy's own functions find their way to a taped array, all but ``asarray``.
NUMPY = types.ModuleType("taped")
vars(NUMPY).update(
    asarray=lambda x: x if type(x) is Taped else np.asarray(x),
    __getattr__=lambda name: getattr(np, name),
)


def _summed_to(shape: tuple[int, ...], g: np.ndarray) -> np.ndarray:
    """The reverse of broadcasting."""
    if g.shape == shape:
        return g
    padded = (1,) * (g.ndim - len(shape)) + shape
    return np.asarray(g.sum(tuple(i for i, n in enumerate(padded) if n == 1)).reshape(shape))


def gradient(
    function: Callable[[dict[Name, Any]], Any], at: Mapping[Name, Any]
) -> dict[Name, np.ndarray]:
    """The derivatives of the number that `function` gives, by each of the arrays `at`."""
    leaves = {name: Taped(np.asarray(value, float)) for name, value in at.items()}
    slopes: dict[int, np.ndarray] = {}
    with np.errstate(all="ignore"):
        result = function(dict(leaves))
        waiting = {result.order: result} if type(result) is Taped else {}
        slopes |= dict.fromkeys(waiting, np.ones(()))
        while waiting:
            node = waiting.pop(max(waiting))
            for parent, back in node.steps:
                slope = _summed_to(parent.shape, np.asarray(back(slopes[node.order])))
                is_met = parent.order in waiting
                slopes[parent.order] = slopes[parent.order] + slope if is_met else slope
                waiting[parent.order] = parent
            if node.steps:
                del slopes[node.order]
    return {name: slopes.get(x.order, np.zeros(x.shape)) for name, x in leaves.items()}
