"""One file's array, seen on another grid. Pixels that coincide are copied, and others go through GDAL's warper."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import Stored, no_warnings
from fctn_cli.files.access.regions import extent
from fctn_cli.files.aligning.grids import MapGrid, warper
from fctn_cli.files.cropping import cropped
from fctn_cli.files.header import Header
from fctn_cli.files.lineup import PLANE

# GDAL approximates a projection along each row that it is asked for. Fixed strips keep a pixel's value the same
# whichever region it is read in.
STRIP_COLUMNS, STRIP_ROWS = 512, 256
KERNEL_PIXELS = 2  # beyond a window, that bilinear interpolation may need
ANY_SYSTEM = "EPSG:3857"  # stands in where neither grid names its system


class Move:
    """Takes the array of the file `name`, which has this header, to the grid `target`.

    With `nested`, a pixel that is made of whole pixels of the target is repeated, and not resampled.
    """

    def __init__(self, header: Header, name: str, target: MapGrid, is_mask: bool, nested: bool = False) -> None:
        self.own, self.target, self.is_mask = MapGrid.of(header, name), target, is_mask
        if (self.own.crs is None) != (target.crs is None):
            lacking = name if target.crs else "the grid for --align"
            raise InputError(f"The projection of {lacking} is not stated, so {name} cannot be placed. Assign it one.")
        self.positions = (target.positions_within if nested else target.positions_on)(self.own)
        self._header, self._plane = header, [header.axes.index(role) for role in PLANE]
        self.is_idle = self.positions is not None and all(
            np.array_equal(positions, range(n)) for positions, n in zip(self.positions, self.own.shape, strict=True)
        )
        self.header = header if self.is_idle else _placed(header, self._plane, target)
        # Where nothing is, the array has its nodata value. A mask's codes are read as stored, so it has to say more.
        self.has_alpha = is_mask or (header.fill is None and header.dtype.kind != "f")

    @property
    def misses(self) -> bool:
        """Whether the file lies wholly beside the target."""
        return self._window(self.target) is None

    def chunks(self, own: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if self.positions:
            return own
        sides = dict(zip(self._plane, (STRIP_ROWS, STRIP_COLUMNS), strict=True))
        return tuple(min(sides.get(axis, own[axis] if own else 1), n) for axis, n in enumerate(self.header.shape))

    def __call__(self, stored: Stored) -> Stored:
        if self.is_idle:
            return stored
        alpha = _Moved(self, stored, presence=True) if self.has_alpha else None
        return replace(
            stored, header=self.header, data=_Moved(self, stored), alpha=alpha, chunks=self.chunks(stored.chunks)
        )

    def read(self, stored: Stored, region: Region) -> tuple[Array, Array]:
        """Return the stored values in a region of the target, and where there are any."""
        header = self._header
        blank = header.fill if header.fill is not None else np.nan if header.dtype.kind == "f" else 0
        values, present = np.full(extent(region), blank, header.dtype), np.zeros(extent(region), bool)
        outputs = [np.moveaxis(each, self._plane, (-2, -1)) for each in (values, present)]
        (self._copy if self.positions else self._warp)(stored, region, *outputs)
        return values, present

    def _source(self, stored: Stored, region: Region, window: Region) -> tuple[Array, Array]:
        """Return the file's values in `window`, and where they are not transparent, with rows and columns last."""
        within = dict(zip(self._plane, window, strict=True))
        region = tuple(within.get(axis, part) for axis, part in enumerate(region))
        values = np.asarray(stored.data[region])
        opaque = np.broadcast_to(stored.alpha is None or stored.alpha[region] != 0, values.shape)
        return np.moveaxis(values, self._plane, (-2, -1)), np.moveaxis(opaque, self._plane, (-2, -1))

    def _copy(self, stored: Stored, region: Region, values: Array, present: Array) -> None:
        wanted = [positions[region[axis]] for positions, axis in zip(self.positions or (), self._plane, strict=True)]
        inside = [np.flatnonzero((each >= 0) & (each < n)) for each, n in zip(wanted, self.own.shape, strict=True)]
        if all(map(len, inside)):
            taken = [each[where] for each, where in zip(wanted, inside, strict=True)]
            window = tuple(slice(int(each.min()), int(each.max()) + 1) for each in taken)
            own, opaque = (
                array.take(taken[0] - window[0].start, -2).take(taken[1] - window[1].start, -1)
                for array in self._source(stored, region, window)
            )
            place = np.s_[..., inside[0][:, None], inside[1]]
            values[place], present[place] = np.where(opaque, own, values[place]), opaque

    def _warp(self, stored: Stored, region: Region, values: Array, present: Array) -> None:
        rows, columns = (region[axis] for axis in self._plane)
        for left in range(columns.start - columns.start % STRIP_COLUMNS, columns.stop, STRIP_COLUMNS):
            strip = self.target.part((rows.start, left), (rows.stop, min(left + STRIP_COLUMNS, self.target.shape[1])))
            if (window := self._window(strip)) is None:
                continue
            own, opaque = self._source(stored, region, window)
            numbers = np.where(opaque, own.astype(float) if self.is_mask else self._header.decode(own), np.nan)
            source = self.own.part([part.start for part in window], [part.stop for part in window])
            start, stop = max(columns.start, left), min(columns.stop, left + STRIP_COLUMNS)
            warped = self._warped(numbers, source, strip)[..., start - left : stop - left]
            place, known = (..., slice(start - columns.start, stop - columns.start)), ~np.isnan(warped)
            values[place][known] = warped[known] if self.is_mask else self._header.encode(warped[known])
            present[place] = known

    def _warped(self, numbers: Array, source: MapGrid, strip: MapGrid) -> Array:
        warp, planes = warper(), np.ascontiguousarray(numbers.reshape(-1, *source.shape))
        warped = np.full((len(planes), *strip.shape), np.nan, planes.dtype)
        with no_warnings():
            warp.reproject(
                planes,
                warped,
                src_transform=warp.Affine.from_gdal(*source.geotransform),
                src_crs=source.crs or ANY_SYSTEM,
                src_nodata=np.nan,
                dst_transform=warp.Affine.from_gdal(*strip.geotransform),
                dst_crs=strip.crs or ANY_SYSTEM,
                dst_nodata=np.nan,
                resampling=warp.Resampling.nearest if self.is_mask else warp.Resampling.bilinear,
                UNIFIED_SRC_NODATA="NO",
                YSCALE=1 / self._reach[0],  # left to itself, GDAL would work these out anew for each strip
                XSCALE=1 / self._reach[1],
            )
        return warped.reshape(*numbers.shape[:-2], *strip.shape)

    @cached_property
    def _reach(self) -> Array:
        """How many of the file's rows, and columns, a pixel of the target averages over."""
        middle = np.array(self.own.shape)[:, None] / 2 + [[0, 1, 0], [0, 0, 1]]
        points = self.own.located(middle, self.target)
        return np.asarray(np.fmax(1 / np.hypot(*(points[:, 1:] - points[:, :1])), 1))

    def _window(self, part: MapGrid) -> Region | None:
        """Return the file's rows and columns that a part of the target needs, if any."""
        (low, high), margin = part.bounds_on(self.own), KERNEL_PIXELS * self._reach
        first, last = np.fmax(np.floor(low - margin), 0), np.fmin(np.ceil(high + margin), self.own.shape)
        if (turn := self.own.columns_per_turn) and (low[1] + turn < self.own.shape[1] or high[1] > turn):
            first[1], last[1] = 0, self.own.shape[1]  # it is there under other longitudes, as 350° is −10°
        return tuple(slice(int(a), int(b)) for a, b in zip(first, last, strict=True)) if (last > first).all() else None


class _Moved:
    def __init__(self, move: Move, stored: Stored, presence: bool = False) -> None:
        self._move, self._stored, self._presence = move, stored, presence

    def __getitem__(self, region: Region, /) -> Array:
        return self._move.read(self._stored, region)[self._presence]


def _placed(header: Header, plane: list[int], grid: MapGrid) -> Header:
    """Return `header` on `grid`, without what only its own format could say of its old place."""
    if header.format not in ("geotiff", "jpeg2000"):
        header = cropped(header, tuple(slice(0, 1 if axis in plane else n) for axis, n in enumerate(header.shape)))
        header = replace(header, format="array")
    sides = dict(zip(plane, grid.shape, strict=True))
    header = replace(header, shape=tuple(sides.get(axis, n) for axis, n in enumerate(header.shape)))
    stale = ("gcps", "rpcs", "coordinates", "grid_mapping", "crs", "geotransform")
    details, attributes = (
        {key: value for key, value in each.items() if key not in stale}
        for each in (header.metadata.get("geotiff", {}), header.metadata.get("attributes", {}))
    )
    header = header.with_axis(plane[0], None, None).with_axis(plane[1], None, None)
    header = header.with_metadata(geotiff=details, attributes=attributes, netcdf=None, alpha=None, mask_band=None)
    return header.with_metadata(crs=grid.crs, geotransform=list(grid.geotransform))
