import numpy as np
import pytest
from numpy.testing import assert_array_equal


@pytest.mark.parametrize("dtype", [">f8", ">u2", "<i4", "bool"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_an_untouched_array_is_written_back_bit_for_bit(tmp_path, rewrite, dtype, order):
    np.save(path := tmp_path / "a.npy", (np.random.default_rng(0).random((4, 20, 24)) * 6e4).astype(dtype, order=order))
    assert rewrite(path).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_pickles_are_never_loaded(tmp_path, refusal, name):
    (np.save if name == "a.npy" else np.savez)(tmp_path / name, np.full((2, 2), {}, object))
    assert "pickled" in refusal(tmp_path / name)


def test_other_members_of_an_archive_come_along(tmp_path, ramp, rewrite):
    np.savez_compressed(tmp_path / "a.npz", cube=ramp((9, 8, 4)), bands=np.arange(4), name="scene")
    with np.load(rewrite(tmp_path / "a.npz", change=lambda values: values + 0.6)) as result:
        assert_array_equal(result["cube"], ramp((9, 8, 4)) + 1, strict=True)
        assert result.files == (["cube", "bands", "name"] if rewrite.has_source else ["cube"])
