"""Kernels trust a model's values, so nothing unchecked may get in and nothing may change."""

import copy
import dataclasses
import gc
import pickle
import weakref

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.random_models import extremes, make_bank, make_rate, make_rule, noise

from sklearn_blade.backends import get_backend
from sklearn_blade.model.evolution import Evolution
from sklearn_blade.model.loop import last
from sklearn_blade.model.rates import DirectRate

NUMBA = get_backend("numba")
DIRECT, FLUX = make_rate(False), make_rate(True, tied=False)
MODEL = Evolution(FLUX, 0.1, 3, "midpoint", (0, 1))


@pytest.mark.parametrize(
    ("value", "change", "message"),
    [
        (FLUX.selection, {"rho": -1}, "rho"),
        (FLUX.selection, {"rho": np.nan}, "rho"),
        (FLUX.selection, {"sharpen": 9}, "sharpen"),
        (FLUX.selection, {"n_orientations": 0}, "n_orientations"),
        (FLUX.selection, {"n_orientations": 2.5}, "n_orientations"),
        (FLUX.selection, {"faces": False}, "one array for each"),
        (DIRECT.selection, {"edges": ([2, 1], [], [])}, "rising"),
        (DIRECT.selection, {"edges": ([np.inf], [], [])}, "finite"),
        (DIRECT.selection, {"edges": ([[1]], [], [])}, "1-D"),
        (DIRECT.selection, {"edges": (range(200),) * 3}, "too many"),
        (DIRECT, {"selection": FLUX.selection}, "at the pixels"),
        (DIRECT, {"filters": DIRECT.filters[1:]}, "Expected 48 filters"),
        (DIRECT, {"filters": np.zeros((48, 0, 3))}, "sides"),
        (DIRECT, {"filters": np.zeros((48, 1, 65))}, "sides"),
        (DIRECT, {"filters": np.full((48, 1, 1), 1e300)}, "finite"),
        (DIRECT, {"filters": DIRECT.filters * 1j}, "real"),
        (FLUX, {"selection": DIRECT.selection}, "at the faces"),
        (FLUX, {"filters_y": FLUX.filters[:, 1:]}, "same shape"),
        (MODEL, {"rate": "tv"}, "rate"),
        (MODEL, {"dt": 0}, "dt"),
        (MODEL, {"n_steps": 0}, "n_steps"),
        (MODEL, {"integrator": "rk4"}, "integrator"),
        (MODEL, {"bounds": (1, 0)}, "upper bound"),
    ],
)
def test_bad_fields_are_refused(value, change, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(value, **change)


def test_a_value_owns_its_arrays_and_cannot_change():
    bank = make_bank(48, (3, 3))
    rate = DirectRate(make_rule(False), bank)
    bank[:] = 0
    assert rate.filters.all()
    with pytest.raises(ValueError, match="read-only"):
        rate.filters[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        rate.filters = bank
    assert copy.deepcopy(rate) is rate


def test_a_pickled_model_is_frozen_and_gives_the_same_bits():
    u, twin = noise((1, 9, 20)), pickle.loads(pickle.dumps(MODEL))
    assert not twin.rate.filters_y.flags.writeable
    assert_array_equal(*(last(u, m.frames(NUMBA, u, 0.3, extremes(u))) for m in (MODEL, twin)))


def test_prepared_banks_do_not_keep_a_rate_alive():
    rate = make_rate(True)
    for name in ("numpy", "numba"):
        rate.evaluate(get_backend(name), noise((1, 5, 5)))
    reference = weakref.ref(rate)
    del rate
    gc.collect(0)
    assert reference() is None
