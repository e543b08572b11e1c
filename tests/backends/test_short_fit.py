"""Training and prediction from end to end, on each backend."""

from functools import cache

import pytest
from numpy.testing import assert_allclose

from sklearn_blade import BladeFluxSolver, BladePDESolver, make_dead_leaves


@cache
def fitted(solver, backend, place):
    images = make_dead_leaves(2, shape=(96, 96), random_state=0)
    options = {"n_steps": 3, "max_iter": 5, "n_orientations": 4, "n_strengths": 3, "n_threads": 1}
    model = solver("perona_malik", time=1, backend=backend, random_state=0, **options).fit(images)
    return model, model.score(images)


@pytest.mark.parametrize("solver", [BladePDESolver, BladeFluxSolver])
def test_a_short_fit_agrees_with_the_oracles(backend, solver):
    model, score = fitted(solver, backend.name, backend.place)
    oracle, expected = fitted(solver, "numpy", "numpy")
    assert score > 33
    assert score == pytest.approx(expected, abs=0.1)
    assert_allclose(model.loss_curve_, oracle.loss_curve_, rtol=0.02)
