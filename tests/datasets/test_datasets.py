import numpy as np
import pytest
from sklearn.datasets import load_sample_image

from sklearn_blade.datasets import load_photograph, make_dead_leaves
from sklearn_blade.metrics import psnr
from sklearn_blade.training.synthetic import stress_patterns


@pytest.mark.parametrize("color", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (2, 300), (40, 30)])
def test_dead_leaves_are_unit_floats(shape, color):
    images = make_dead_leaves(3, shape=shape, color=color, random_state=0)
    assert len(images) == 3
    for image in images:
        assert image.shape == ((*shape, 3) if color else shape)
        assert image.dtype == np.float32
        assert 0 <= image.min() <= image.max() <= 1


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_the_seed_decides_the_images(seed):
    first, again, other = (
        make_dead_leaves(2, shape=(16, 16), random_state=seed(n)) for n in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert not np.array_equal(*first)


def test_dead_leaves_have_the_statistics_of_photographs():
    images = np.array(make_dead_leaves(random_state=0), float)
    taper = np.outer(np.hanning(256), np.hanning(256))
    centred = images - images.mean(axis=(1, 2), keepdims=True)
    power = (np.abs(np.fft.fft2(centred * taper)) ** 2).mean(axis=0)
    frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(256), np.fft.fftfreq(256)))
    band = (frequency > 0.02) & (frequency < 0.2)
    assert -3 < np.polyfit(np.log(frequency[band]), np.log(power[band]), 1)[0] < -1.7
    differences = np.diff(images)
    assert np.mean(differences**4) / np.mean(differences**2) ** 2 > 8  # a Gaussian has 3


@pytest.mark.parametrize(
    "arguments", [{"n_images": 0}, {"n_images": 1.5}, {"shape": 8}, {"shape": (8, 0)}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        make_dead_leaves(**arguments)


def test_the_photograph_is_scikit_learns():
    photograph = load_photograph()
    assert photograph.dtype == np.uint8
    assert psnr(photograph, load_sample_image("china.jpg")) > 40  # JPEG decoders round unalike


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (32, 24)])
def test_stress_patterns_are_unit_floats(shape):
    for image in stress_patterns(shape, np.random.default_rng(0)).values():
        assert (image.shape, image.dtype) == (shape, np.float32)
        assert 0 <= image.min() <= image.max() <= 1


def test_stress_patterns_have_the_amplitude_asked_for():
    patterns = stress_patterns((48, 48), np.random.default_rng(0), amplitude=0.2)
    assert np.ptp(patterns.pop("flat")) == 0
    for name, image in patterns.items():
        assert 0.12 < np.ptp(image) < 0.2001, name
    for axis in (0, 1):
        np.testing.assert_allclose(abs(np.diff(patterns["checkerboard_1"], axis=axis)), 0.2, 1e-5)


def test_random_amplitudes_run_from_faint_to_strong():
    patterns = stress_patterns((48, 48), np.random.default_rng(0))
    spans = [np.ptp(image) for name, image in patterns.items() if name != "flat"]
    assert min(spans) < 0.01
    assert max(spans) > 0.5
