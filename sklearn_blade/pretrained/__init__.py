"""The shipped models and their loader."""

from copy import deepcopy
from functools import cache
from importlib.resources import as_file, files
from typing import Any

from sklearn.exceptions import NotFittedError

from sklearn_blade.equations import EQUATIONS
from sklearn_blade.estimators._solver import Solver
from sklearn_blade.estimators.parameters import check_choice
from sklearn_blade.estimators.persistence import load_model

PRETRAINED = (*EQUATIONS, "resampler")


def load_pretrained(name: str, **params: Any) -> Any:
    """Return a fitted model that ships with the package.

    Parameters
    ----------
    name : {"tv", "perona_malik", "ced", "cahn_hilliard", "resampler"}
        An equation with its default parameters, which gives a `BladeFluxSolver`, or
        ``"resampler"``, which gives a `BladeResampler`.
    **params
        Passed to ``set_params``. Those that shape a model take effect at the next ``fit``.

    Examples
    --------
    >>> from sklearn_blade import load_pretrained
    >>> load_pretrained("ced", n_threads=1).n_steps
    10
    """
    return deepcopy(load_shipped(check_choice(name, "name", PRETRAINED))).set_params(**params)


@cache
def load_shipped(name: str) -> Any:
    """Read a shipped file once. Everyone shares the result, so it must not be changed."""
    with as_file(files(__name__) / "data" / f"{name}.npz") as path:
        return load_model(path)


def resolve_prior(prior: Any, name: str = "prior") -> Solver:
    """Return the fitted solver that a name, a solver or a ``FrozenEstimator`` stands for."""
    if isinstance(prior, str):
        return load_shipped(check_choice(prior, name, EQUATIONS))
    solver = getattr(prior, "estimator", prior)
    if not isinstance(solver, Solver):
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, EQUATIONS))} or a fitted BladeFluxSolver "
            f"or BladePDESolver, not {prior!r}."
        )
    if not hasattr(solver, "model_"):
        raise NotFittedError(
            f"The {type(solver).__name__} given as {name} is not fitted. Call its fit first, or "
            "use load_pretrained. In a parameter grid, wrap it in FrozenEstimator."
        )
    return solver
