import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from sklearn_blade.metrics import psnr, ssim, ssim_and_gradient


def pair(shape):
    rng = np.random.default_rng(0)
    a = rng.random(shape)
    return a, np.clip(0.8 * a + rng.normal(0.05, 0.1, shape), 0, 1)


def peer_ssim(a, b, **options):
    return structural_similarity(
        a, b, gaussian_weights=True, use_sample_covariance=False, data_range=1, **options
    )


@pytest.mark.parametrize("shape", [(11, 11), (12, 40), (50, 31)])
def test_grey_images_match_scikit_image(shape):
    a, b = pair(shape)
    assert psnr(a, b) == pytest.approx(peak_signal_noise_ratio(a, b, data_range=1), abs=1e-10)
    assert ssim(a, b) == pytest.approx(peer_ssim(a, b), abs=1e-10)


def test_channels_and_stacks_are_compared_plane_by_plane():
    a, b = pair((20, 24, 3))
    expected = pytest.approx(peer_ssim(a, b, channel_axis=-1), abs=1e-10)
    assert ssim(a, b) == expected
    assert ssim(a[None], b[None]) == expected
    a, b = np.moveaxis(a, -1, 0), np.moveaxis(b, -1, 0)
    assert ssim(a, b) == expected
    assert ssim(a, b, channel_axis=0) == expected


@pytest.mark.parametrize("metric", [psnr, ssim])
def test_units_do_not_matter(metric):
    a, b = ((255 * image).astype(np.uint8) for image in pair((16, 16)))
    expected = pytest.approx(metric(a / 255, b / 255))
    assert metric(a, b) == expected
    assert metric(a, b / 255) == expected
    assert metric(a * np.uint16(257), b * np.uint16(257)) == expected
    assert metric(a.astype(int), b.astype(int), data_range=255) == expected
    assert metric(a - 100.0, b - 100.0, data_range=(-100, 155)) == expected


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (4, 7), (16, 16)])
def test_only_equal_images_score_perfectly(shape):
    a, b = pair(shape)
    assert psnr(a, a) == np.inf
    assert ssim(a, a) == pytest.approx(1)
    assert ssim(a, b) == pytest.approx(ssim(b, a))
    assert ssim(a, b) < 0.9999


def test_a_single_pixel_has_only_luminance():
    assert ssim([[0.2]], [[0.4]]) == pytest.approx((0.16 + 1e-4) / (0.2 + 1e-4))


@pytest.mark.parametrize("shape", [(1, 1), (4, 13), (14, 12), (2, 2, 12, 13)])
def test_gradient_matches_finite_differences(shape):
    a, b = pair(shape)
    value, gradient = ssim_and_gradient(a, b)
    planes = (-1, *shape[-2:])
    assert value == pytest.approx(ssim(a.reshape(planes), b.reshape(planes), channel_axis=None))
    for direction in np.random.default_rng(1).normal(size=(5, *shape)):
        up, down = (ssim_and_gradient(a + h * direction, b)[0] for h in (1e-6, -1e-6))
        assert np.vdot(gradient, direction) == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_gradient_keeps_single_precision():
    a, b = pair((2, 20, 20))
    gradient = ssim_and_gradient(a.astype(np.float32), b.astype(np.float32))[1]
    assert gradient.dtype == np.float32
    np.testing.assert_allclose(gradient, ssim_and_gradient(a, b)[1], atol=1e-6)


@pytest.mark.parametrize("metric", [psnr, ssim])
def test_bad_input_names_the_cause(metric):
    a, b = pair((4, 4))
    with pytest.raises(ValueError, match="one shape"):
        metric(a, b[:1])
    with pytest.raises(ValueError, match="empty"):
        metric(a[:0], b[:0])
    with pytest.raises(ValueError, match=r"int32.*data_range"):
        metric(a.astype(np.int32), b)
    for data_range in (0, -1, np.nan, "image", (1, 0), (0, 1, 2)):
        with pytest.raises(ValueError, match="data_range"):
            metric(a, b, data_range=data_range)


@pytest.mark.parametrize("metric", [psnr, ssim])
def test_floats_in_other_units_need_their_range(metric):
    a, b = pair((12, 12))
    with pytest.raises(ValueError, match=r"span \[0, 1\]; pass data_range"):
        metric(255 * a, 255 * b)
    assert metric(255 * a, 255 * b, data_range=255) == pytest.approx(metric(a, b))
    assert metric(10 * a, b) == metric(10 * a, b, data_range=1)
