"""Immutability for models and results."""

from typing import Any, Self, TypeVar

T = TypeVar("T")


def altered(original: T, **changes: Any) -> T:
    """A copy that is not checked again, for changes that leave true all that it has worked out."""
    other = object.__new__(type(original))
    object.__setattr__(other, "__dict__", vars(original) | changes)
    return other


class Frozen:
    """An object whose attributes are set once, through `_set`."""

    def _set(self, **attributes: Any) -> Self:
        self.__dict__.update(attributes)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"A {type(self).__name__} cannot be changed. Build a new one, or call "
            "model.replace({...}) for a model with other parameter values."
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)
