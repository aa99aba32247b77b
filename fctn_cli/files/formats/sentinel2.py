"""What the stored numbers of a Sentinel-2 band mean, which its own file does not say."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fctn_cli.files.access.reading import Stored

NO_DATA, SATURATED = 0, 65535  # the special values of every product
_BANDS = ("01", "02", "03", "04", "05", "06", "07", "08", "8A", "09", "10", "11", "12")  # by their band_id
_BAND = rf"(?<![^_])B({'|'.join(_BANDS)})(_\d\dm)?\.\w+$"
_TILE = r"T\d\d[A-Z]{3}_\d{8}T\d{6}_B"


def as_band(stored: Stored) -> Stored:
    """If `stored` is a band as a product has it, declare its special values, and within the product its packing."""
    header, path = stored.header, stored.files[0]
    band = re.search(_BAND, path.name)
    if band is None or header.dtype != np.uint16 or len(header.shape) > 2 or header.packed:
        return stored
    folders = (*path.parents[:5], *path.resolve().parents[:5])
    products = (folder / f"MTD_MSIL{level}.xml" for folder in folders for level in ("2A", "1C"))
    product = next(filter(Path.is_file, products), None)
    if product is None and not re.match(_TILE, path.name):
        return stored
    header = replace(header, sentinels=(*header.sentinels, SATURATED))
    if product or header.format == "jpeg2000":  # a lone GeoTIFF has been through other hands
        header = replace(header, fill=NO_DATA if header.fill is None else header.fill, sentinels=(NO_DATA, SATURATED))
    if product is None:
        return replace(stored, header=header)
    scale, offset = _packing(product, _BANDS.index(band[1]))
    return replace(stored, header=replace(header, scale=scale, offset=offset), files=[*stored.files, product])


def _packing(product: Path, band_id: int) -> tuple[float, float]:
    """Reflectance is (stored + offset) / quantification. The offset is −1000 since baseline 04.00, and was 0 before."""
    root = ElementTree.parse(product).getroot()

    def number(*paths: str) -> float:
        return next((float(text) for path in paths if (text := root.findtext(f".//{{*}}{path}"))), 0.0)

    quantification = number("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE") or 1.0
    offset = number(*(f"{level}_ADD_OFFSET[@band_id='{band_id}']" for level in ("BOA", "RADIO")))
    return 1 / quantification, offset / quantification
