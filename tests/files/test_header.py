import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fctn_cli.errors import InputError
from fctn_cli.files import Header


def header(dtype, **fields):
    return Header("hdf5", (2, 3), ("row", "column"), np.dtype(dtype), **fields)


def test_order_sorts_axes_by_role():
    video = Header("npy", (20, 144, 176, 3), ("time", "row", "column", "colour"), np.dtype("u1"))
    assert video.order == (1, 2, 3, 0)
    assert video.canonical_shape == (144, 176, 3, 20)
    assert Header.of_array(np.zeros((4, 5, 6, 3))).order == (0, 1, 2, 3)


@pytest.mark.parametrize("dtype", ["bool", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4"])
def test_values_are_clipped_and_never_wrap(dtype):
    low, middle, high, gap = header(dtype).as_stored(np.array([-1e300, 1.0, np.inf, np.nan]))
    assert low <= 0 and middle == 1 and 1 <= high < np.inf and np.isnan(gap)


@pytest.mark.parametrize(
    ("fill", "values", "expected"),
    [(0, [-5, 0.2, 7], [1, 1, 7]), (255, [300, 254.8], [254, 254]), (9, [8.7, 9.2], [8, 10])],
)
def test_a_valid_value_never_lands_on_nodata(fill, values, expected):
    assert_array_equal(header("u1", fill=fill).as_stored(np.array(values, float)), expected)


def test_floats_step_off_nodata_too():
    assert 0 < abs(header("f4", fill=-9999).as_stored(np.array([-9999.0]))[0] + 9999) < 0.01


def test_results_stay_in_the_valid_range():
    assert_array_equal(header("i2", valid_range=(0, 100), fill=0).as_stored(np.array([-3.0, 500.0])), [1, 100])


def test_every_packed_value_survives_a_round_trip():
    packed = header("i2", scale=2.7e-4, offset=98765.4321, fill=-32767)
    stored = np.arange(-32768, 32768).astype("i2")
    assert_array_equal(packed.encode(packed.decode(stored)), stored)


def test_as_float_drops_packing():
    unpacked = header("i2", scale=0.1, fill=-1, units="K").as_float()
    assert (unpacked.dtype, unpacked.packed, unpacked.fill, unpacked.units) == (np.float32, False, None, "K")


def test_json_round_trip_ignores_unknown_keys():
    original = header("i2", scale=0.1, fill=-1, sentinels=(-2,), valid_range=(None, 9), metadata={"crs": "EPSG:4326"})
    assert Header.from_json(json.dumps(json.loads(original.to_json()) | {"added later": 1})) == original


@pytest.mark.parametrize("text", ["", "[]", "{}", replace(header("u1"), axes=("row", "row")).to_json()])
def test_damaged_json_is_bad_input(text):
    with pytest.raises(InputError, match="damaged"):
        Header.from_json(text)


def test_an_older_archive_s_band_scales_are_read():
    text = header("i2", metadata={"geotiff": {"scales": [[0.1, 0.2], [0, 5]]}}).to_json()
    assert Header.from_json(text).metadata == {"band_scales": [0.1, 0.2], "band_offsets": [0, 5]}
    text = header("i2", metadata={"envi": {"data gain values": "{0.1,\n 0.2}"}}).to_json()
    assert Header.from_json(text).metadata["band_scales"] == [0.1, 0.2]


@pytest.mark.parametrize(
    "wrong", [{"format": 1}, {"dataset": []}, {"units": {}}, {"axes_source": ""}, {"metadata": []}]
)
def test_a_key_of_the_wrong_type_is_bad_input(wrong):
    with pytest.raises(InputError, match="damaged"):
        Header.from_json(json.dumps(json.loads(header("u1").to_json()) | wrong))
