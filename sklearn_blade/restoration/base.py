"""The base of the transformers that take a trained bank as a parameter."""

from copy import copy
from typing import Self

from ..estimators.base import StatelessTransformer


class PriorTransformer(StatelessTransformer):
    """A stateless transformer whose clones keep a fitted solver that was given as a parameter."""

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        for name, value in self.get_params(deep=False).items():
            if "model_" in getattr(value, "__dict__", ()):
                # A model is immutable, so a shallow copy shares nothing that can change.
                setattr(twin, name, copy(value))
        return twin
