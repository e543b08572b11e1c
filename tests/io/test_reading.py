"""Files that other programs wrote, whole or not."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from sklearn_blade.io import read_image, write_image

RGB = np.random.default_rng(0).integers(0, 256, (24, 40, 3), np.uint8)
GREY = RGB[..., 0].copy()


@pytest.mark.parametrize("extension", [".jpg", ".png", ".webp", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(tmp_path, extension, orientation):
    path, exif = tmp_path / f"a{extension}", Image.Exif()
    exif.update({274: orientation, 271: "Maker"})
    Image.fromarray(RGB).save(path, exif=exif, lossless=True)
    with Image.open(path) as opened:
        expected = np.array(ImageOps.exif_transpose(opened))
    image, metadata = read_image(path, return_metadata=True)
    np.testing.assert_array_equal(image, expected)
    write_image(path, image, metadata=metadata)
    with Image.open(path) as opened:
        assert opened.getexif().get(274, 1) == 1
        assert extension == ".tif" or opened.getexif()[271] == "Maker"


def test_broken_exif_does_not_cost_the_pixels(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png", exif=b"Exif\0\0nonsense")
    np.testing.assert_array_equal(read_image(tmp_path / "a.png"), RGB)


@pytest.mark.parametrize("extension", [".jpg", ".tif"])
def test_cmyk_becomes_rgb(tmp_path, extension):
    Image.new("CMYK", (8, 8), (255, 0, 102, 51)).save(
        tmp_path / f"a{extension}", **({"quality": 100} if extension == ".jpg" else {})
    )
    np.testing.assert_allclose(read_image(tmp_path / f"a{extension}")[0, 0], (0, 204, 122), atol=1)


@pytest.mark.parametrize("extension", [".png", ".tif", ".bmp"])
def test_palette_becomes_rgb(tmp_path, extension):
    indexed = Image.fromarray(RGB).quantize(16)
    indexed.save(tmp_path / f"a{extension}")
    found = read_image(tmp_path / f"a{extension}")
    np.testing.assert_array_equal(found, np.array(indexed.convert("RGB")), strict=True)


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lzw", "predictor": True},
        {"compression": "packbits", "byteorder": ">"},
        {"compression": "zstd", "tile": (16, 16), "bigtiff": True},
    ],
)
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_tiff_encodings(tmp_path, options, dtype):
    tifffile.imwrite(tmp_path / "a.tif", RGB.astype(dtype), photometric="rgb", **options)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), RGB.astype(dtype), strict=True)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (np.moveaxis(RGB, 2, 0), {"photometric": "rgb", "planarconfig": "separate"}, RGB),
        (GREY, {"photometric": "miniswhite"}, 255 - GREY),
        (GREY > 99, {"photometric": "miniswhite"}, GREY <= 99),
        (GREY, {"imagej": True, "colormap": np.full((3, 256), 65535, "uint16")}, GREY),
        (np.stack([GREY] * 5), {"truncate": True}, np.stack([GREY] * 5)),
        (np.stack([GREY] * 5), {"imagej": True, "truncate": True}, np.stack([GREY] * 5)),
        (
            np.array([[[10, 20, 0, 51]]], "uint8"),
            {"photometric": "rgb", "extrasamples": ["assocalpha"]},
            np.array([[[50, 100, 0, 51]]], "uint8"),
        ),
    ],
)
def test_tiff_layouts(tmp_path, stored, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    image, metadata = read_image(tmp_path / "a.tif", return_metadata=True)
    np.testing.assert_array_equal(image, expected, strict=True)
    write_image(tmp_path / "b.tif", image, metadata=metadata)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), expected)


def test_fax_tiff(tmp_path):
    Image.fromarray(GREY > 99).save(tmp_path / "a.tif", compression="group4")
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), GREY > 99, strict=True)


def test_jpeg_inside_tiff(tmp_path):
    flat = np.full((16, 16, 3), (200, 90, 30), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", flat, compression="jpeg")
    np.testing.assert_allclose(read_image(tmp_path / "a.tif"), flat, atol=2)


def test_tiff_thumbnails_are_not_pages(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(RGB)
        tiff.write(RGB[::4, ::4], subfiletype=1)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), RGB)


def test_an_unknown_colour_model_is_named(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", RGB, photometric="cielab")
    with pytest.raises(ValueError, match="CIELAB"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("extension", "image"),
    [(extension, RGB) for extension in (".png", ".jpg", ".tif", ".webp", ".bmp", ".npy")]
    + [(extension, np.stack([RGB, ~RGB, RGB])) for extension in (".png", ".tif", ".webp")]
    + [(".flo", RGB[..., :2] / 9)],
)
def test_a_file_cut_anywhere_is_refused(tmp_path, extension, image):
    path = tmp_path / f"a{extension}"
    write_image(path, image)
    whole = path.read_bytes()
    for length in np.linspace(16, len(whole) - 40, 25).astype(int):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=rf"a\{extension}: it is.* truncated"):
            read_image(path)


def test_altered_png_is_refused(tmp_path):
    write_image(tmp_path / "a.png", RGB)
    data = bytearray((tmp_path / "a.png").read_bytes())
    data[200] ^= 1
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(ValueError, match="checksum"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize(("data", "cause"), [(b"", "empty"), (b"<html></html>", "not an image")])
def test_other_files_are_refused(tmp_path, data, cause):
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize("array", [np.zeros(5), np.zeros((2, 2), object), np.zeros((0, 2))])
def test_other_arrays_are_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match="not an image"):
        read_image(tmp_path / "a.npy")


@pytest.mark.parametrize("extension", [".png", ".jpg", ".tif", ".webp", ".bmp", ".npy"])
def test_the_limit_is_exact_and_adjustable(tmp_path, extension, monkeypatch):
    path = tmp_path / f"a{extension}"
    write_image(path, RGB)
    if extension != ".webp":
        monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)  # Pillow's own limit plays no part.
    assert read_image(path, max_pixels=960).shape == read_image(path, max_pixels=None).shape
    with pytest.raises(ValueError, match=r"960 pixels \(40 x 24\).*959.*max_pixels"):
        read_image(path, max_pixels=959)


@pytest.mark.parametrize("extension", [".png", ".tif", ".webp", ".npy"])
def test_the_limit_counts_every_page(tmp_path, extension):
    write_image(tmp_path / f"a{extension}", np.stack([RGB, ~RGB]))
    with pytest.raises(ValueError, match="2 pages"):
        read_image(tmp_path / f"a{extension}", max_pixels=1000)


def test_a_huge_header_is_refused_by_default(tmp_path):
    write_image(tmp_path / "a.png", RGB)
    data = bytearray((tmp_path / "a.png").read_bytes())
    data[16:24] = struct.pack(">II", 90_000, 90_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    (tmp_path / "a.flo").write_bytes(b"PIEH" + struct.pack("<ii", 90_000, 90_000))
    for name in ("a.png", "a.flo"):
        with pytest.raises(ValueError, match="claims 8,100,000,000 pixels"):
            read_image(tmp_path / name)
