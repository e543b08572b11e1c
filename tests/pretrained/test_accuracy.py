"""The shipped solvers against the reference schemes."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from sklearn_blade import (
    BladeFluxSolver,
    BladePDESolver,
    load_pretrained,
    make_dead_leaves,
    read_image,
)
from sklearn_blade.metrics import psnr

FLOORS = {"tv": 44.6, "perona_malik": 39.5, "ced": 38.0, "cahn_hilliard": 27.5}
BRIEF = {"max_pixels": 800_000, "max_iter": 40}
slow = pytest.mark.skipif(
    not os.environ.get("SKLEARN_BLADE_SLOW"), reason="a full fit; set SKLEARN_BLADE_SLOW=1"
)
every_equation = pytest.mark.parametrize("name", FLOORS)


def coarsen(image):
    return image.reshape(len(image) // 4, 4, -1, 4).mean(axis=(1, 3))


@pytest.fixture(scope="module")
def photograph():
    return pytest.importorskip("skimage.data").camera()[60:252, 160:352] / 255


def kodak_psnr(shared_data, solver, name):
    with np.load(shared_data / "kodak_targets.npz") as stored:
        pairs = [
            (stored[f"kodim{n:02}_input"], stored[f"kodim{n:02}_{name}"]) for n in range(1, 25)
        ]
    errors = [np.mean((solver.predict(start) - target) ** 2) for start, target in pairs]
    return -10 * np.log10(errors).mean()


@every_equation
def test_kodak_in_at_most_ten_steps(shared_data, name):
    solver = load_pretrained(name)
    assert len(list(solver.staged_predict(np.zeros((1, 1))))) <= 10
    assert kodak_psnr(shared_data, solver, name) >= FLOORS[name]


@pytest.fixture(scope="module")
def training_images(shared_data):
    return [read_image(path) for path in sorted((shared_data / "train").glob("*.png"))]


@pytest.mark.parametrize(
    ("name", "effort", "floor"),
    [
        ("tv", BRIEF, 37.0),
        ("perona_malik", BRIEF, 35.0),
        ("ced", BRIEF, 35.5),
        pytest.param("cahn_hilliard", {}, 20.0, marks=slow),
    ],
)
def test_the_papers_configuration_on_kodak(shared_data, training_images, name, effort, floor):
    solver = BladePDESolver(name, random_state=0, **effort)
    assert kodak_psnr(shared_data, solver.fit(training_images), name) >= floor


@pytest.mark.parametrize(
    ("name", "gain"), [("tv", 13), ("perona_malik", 7), ("ced", 8.5), ("cahn_hilliard", 8)]
)
def test_a_photograph_follows_the_reference_scheme(photograph, name, gain):
    solver, start = load_pretrained(name), coarsen(photograph)
    target = coarsen(solver.equation_.solve(photograph, solver.equation_.default_time, 1 / 4))
    achieved = psnr(solver.predict(start), target)
    assert achieved > psnr(start, target) + gain
    assert solver.score(photograph) == pytest.approx(achieved, abs=0.1)


@every_equation
def test_the_backends_agree(name):
    image = make_dead_leaves(1, shape=(40, 50), color=True, random_state=0)[0]
    ours, oracle = (load_pretrained(name, backend=b).predict(image) for b in ("numba", "numpy"))
    assert psnr(ours, oracle) > 60


@every_equation
def test_results_commute_with_flips_and_turns(photograph, name):
    solver, image = load_pretrained(name), coarsen(photograph)[:, :40]
    for move in (np.fliplr, np.flipud, np.transpose):
        assert psnr(solver.predict(move(image)), move(solver.predict(image))) > 60


def test_each_load_is_independent():
    image = make_dead_leaves(1, shape=(48, 48), random_state=0)[0]
    first = load_pretrained("perona_malik")
    expected = first.predict(image)
    first.set_params(time=1, max_iter=0).fit(image)
    assert_array_equal(load_pretrained("perona_malik").predict(image), expected)


def test_keywords_are_parameters():
    image = make_dead_leaves(1, shape=(20, 20), random_state=0)[0]
    solver = load_pretrained("ced", n_threads=1, time=0.6)
    assert isinstance(solver, BladeFluxSolver)
    assert clone(solver).get_params()["n_threads"] == 1
    assert_allclose(solver.predict(image), load_pretrained("ced").predict(image, time=0.6))
    with pytest.raises(ValueError, match="threads"):
        load_pretrained("ced", threads=1)


@pytest.mark.parametrize("name", ["heat", "../tv", None, ["tv"]])
def test_an_unknown_name_lists_the_choices(name):
    with pytest.raises(ValueError, match="'perona_malik'"):
        load_pretrained(name)
