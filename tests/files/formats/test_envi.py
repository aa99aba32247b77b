import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fctn_cli.files import open_cube

HEADER = """ENVI
; a comment = not a field
description = {Größe
  = 3}
Samples = 8
lines   = 9
bands = 2
header offset = 4
data type = 2
interleave = %s
byte order = 1
data ignore value = -9.999e+003
map info = {UTM, 1.5, 1.5, 384015, 5818015, 30, 30, 33, North, WGS-84}
wavelength units = nm
wavelength = {450.50,
 550}
"""


@pytest.fixture
def scene(tmp_path, ramp):
    def write(interleave="bsq", name="a.dat", encoding="utf-8", newline="\n"):
        values = ramp((9, 8, 2), ">i2")
        values[0, 0, 1] = -9999
        order = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
        (tmp_path / name).write_bytes(bytes(4) + values.transpose(order).tobytes())
        (tmp_path / "a.hdr").write_text(HEADER % interleave.upper(), encoding, newline=newline)
        return tmp_path / name, values

    return write


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_spectral_finds_values_and_metadata_intact(scene, rewrite, read, interleave):
    spectral = pytest.importorskip("spectral")
    path, values = scene(interleave)
    assert_array_equal(read(path), np.where(values == -9999, np.nan, values))
    result = spectral.open_image(str(rewrite(path).with_suffix(".hdr")))
    assert_array_equal(result[:, :, :], values)
    assert result.bands.centers == [450.5, 550]
    assert (result.metadata["interleave"], result.metadata["data ignore value"]) == (interleave, "-9999")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_header_saved_on_windows(scene, encoding):
    path, _ = scene(name="a", encoding=encoding, newline="\r\n")
    with open_cube(path.with_suffix(".hdr")) as cube:
        assert cube.files == [path, path.with_suffix(".hdr")]
        assert cube.header.metadata["envi"]["description"] == "{Größe\n  = 3}"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("lines   = 9", "lines = 90000000000", "declares"),
        ("lines   = 9", "", "no 'lines'"),
        ("type = 2", "type = 6", "complex"),
        ("BSQ", "tiles", "bsq, bil or bip"),
        ("550}", "550", "never closed"),
        ("ENVI", "", "no ENVI header"),
    ],
)
def test_a_bad_header_is_explained(scene, refusal, old, new, cause):
    path, _ = scene()
    path.with_suffix(".hdr").write_text((HEADER % "BSQ").replace(old, new), "utf-8")
    assert cause in refusal(path)


def test_the_map_survives_conversion_both_ways(scene, rewrite):
    rasterio = pytest.importorskip("rasterio")
    path, _ = scene()
    geotiff = rewrite(path, ".tif")
    with rasterio.open(path) as old:
        for result in (geotiff, rewrite(geotiff, ".bil")):
            with rasterio.open(result) as new:
                assert_allclose(new.transform, old.transform)
                assert (new.crs.to_epsg(), new.nodata, float(new.tags(1)["wavelength"])) == (32633, -9999, 450.5)
