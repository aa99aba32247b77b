import numpy as np
import pytest

from fctn_cli.errors import InputError
from fctn_cli.files import Header, check_output, default_suffix, open_cube, write_cube


@pytest.fixture
def ramp():
    """Make a smooth array in which any mix-up of axes changes the values."""

    def make(shape, dtype="uint8"):
        slopes = [3, 2, 17, 5, 7, 11]
        waves = sum(np.sin(index * slope / 40 + slope) for index, slope in zip(np.indices(shape), slopes, strict=False))
        return (125 + 100 * waves / len(shape)).astype(dtype)

    return make


@pytest.fixture
def read():
    """Return a file's canonical values."""

    def values(path, **options):
        with open_cube(path, **options) as cube:
            return cube.values[()]

    return values


@pytest.fixture(params=["with the source", "from the header alone"])
def rewrite(request, tmp_path):
    """Write a file again as `complete` would, and as `expand` would. Return the result's path."""

    def write(path, suffix=None, *, change=None, as_float=False, **options):
        with open_cube(path, **options) as cube:
            header = cube.header.as_float() if as_float else cube.header
            source = cube if request.param == "with the source" else None
            if source is None:
                header = Header.from_json(header.to_json())
            values = cube.values if change is None else change(cube.values[()])
            result = tmp_path / f"result{suffix or default_suffix(cube)}"
            promised = check_output(result, header, source=source)
            write_cube(result, values, header, source=source)
        assert all(file.is_file() for file in promised)
        return result

    write.has_source = request.param == "with the source"
    return write


@pytest.fixture
def refusal():
    """Return the one line with which reading a file is refused."""

    def message(path, **options):
        with pytest.raises(InputError) as caught, open_cube(path, **options) as cube:
            cube.values[()]
        assert "\n" not in str(caught.value)
        return str(caught.value)

    return message
