import pytest

from fctn_cli.errors import InputError
from fctn_cli.files.labels.dates import text
from fctn_cli.files.stacks import names


@pytest.mark.parametrize(
    ("name", "when", "band"),
    [
        ("T33UUP_20220501T100031_B8A_20m.jp2", "2022-05-01T10:00:31", "B8A"),
        ("S2A_MSIL2A_20220501T100031_N0400_R122_T33UUP_20220502T140112.tif", "2022-05-01T10:00:31", None),
        ("S2B_33UUP_20220501_0_L2A/B02.tif", "2022-05-01", "B02"),
        ("33/U/UP/2022/5/1/0/B11.jp2", "2022-05-01", "B11"),
        ("2022/121/nir08.tif", "2022-05-01", "nir08"),
        ("SENTINEL2A_20220501-100031-123_L2A_T33UUP_C_V3-0_FRE_B2.tif", "2022-05-01T10:00:31", "B2"),
        ("2022-05-01-00_00_2022-05-01-23_59_Sentinel-2_L2A_B04_(Raw).tiff", "2022-05-01", "B04"),
        ("S1A_IW_GRDH_1SDV_20220501T051012_20220501T051037_043012_0522A1_VH.tif", "2022-05-01T05:10:12", "VH"),
        ("LC08_L2SP_191026_20220501_20220511_02_T1_SR_B4.TIF", "2022-05-01", "B4"),
        ("LE07_L1TP_191026_20220501_20220527_02_T1_B6_VCID_2.TIF", "2022-05-01", "B6_VCID_2"),
        ("LC81910262022121LGN00_sr_band5.tif", "2022-05-01", "band5"),
        ("MOD09GA.A2022121.h18v03.061.2022123034512.sur_refl_b01_1.tif", "2022-05-01", "b01"),
        ("MOD11_L2.A2022121.1035.061.2022122101010.tif", "2022-05-01T10:35:00", None),
        ("MOD11A1.061_LST_Day_1km_doy2022121_aid0001.tif", "2022-05-01", None),
        ("MOD13Q1.061__250m_16_days_NDVI_doy2022121000000_aid0001.tif", "2022-05-01", None),
        ("HLS.S30.T33UUP.2022121T100031.v2.0.B02.tif", "2022-05-01T10:00:31", "B02"),
        ("A20221212022128.L3m_8D_CHL_chlor_a_4km.nc", "2022-05-01", None),
        ("OR_ABI-L2-SSTF-M6_G16_s20221211200204_e20221211259512_c20221211304000.nc", "2022-05-01T12:00:20", None),
        ("20220501090000-JPL-L4_GHRSST-SSTfnd-MUR-GLOB-v02.0-fv04.1.nc", "2022-05-01T09:00:00", None),
        ("AST_L1T_00305012022103045_20230502123456_12345.hdf", "2022-05-01T10:30:45", None),
        ("AST_07XT_00305012022103045_20230502123456_1.SurfaceReflectance.Band1.tif", "2022-05-01T10:30:45", "Band1"),
        ("chirps-v2.0.2022.05.01.tif", "2022-05-01", None),
        ("rain_2022-05-01T06.tif", "2022-05-01T06:00:00", None),
        ("ndvi_2022-05.tif", "2022-05-01", None),
        ("ndvi_2022-121.tif", "2022-05-01", None),
        ("ndvi_01May2022.tif", "2022-05-01", None),
        ("scan_31.05.2022.tif", "2022-05-31", None),
        *((name, None, None) for name in ("frame0001.png", "img_00012000.tif", "20220230.png", "x_2022366.tif")),
    ],
)
def test_names_as_products_spell_them(name, when, band):
    (day,) = names.dates_of([name])
    assert (day and text(day), *names.bands_of([name])) == (when, band)


def test_bands_are_in_the_order_of_their_wavelengths():
    assert sorted(["B11", "B8A", "B09", "B08", "B2"], key=names.band_key) == ["B2", "B08", "B8A", "B09", "B11"]
    assert sorted(["nir", "red", "blue"], key=names.band_key) == ["blue", "red", "nir"]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("01-02-2022 13-02-2022", "2022-02-01 2022-02-13"),
        ("01-02-2022 01-13-2022", "2022-01-02 2022-01-13"),
        ("got20230101_20220506 got20230101_20220501", "2022-05-06 2022-05-01"),
        ("LC08_20220501_20230101 LC09_20220509_20220510", "2022-05-01 2022-05-09"),
        ("mean_20220501_20220508 mean_20220509_20220516", "2022-05-01 2022-05-09"),
    ],
)
def test_the_other_names_settle_a_reading(given, expected):
    assert list(map(text, names.dates_of(given.split()))) == expected.split()


@pytest.mark.parametrize(
    ("given", "cause"),
    [("a_01.02.2022 a_01.03.2022", "two ways.*'%d.%m.%Y'"), ("a_20220501_20230101 a_20220509_20220510", "two dates")],
)
def test_names_with_two_readings_are_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        names.dates_of(given.split())


@pytest.mark.parametrize(
    ("pattern", "name", "when", "band"),
    [
        ("%d-%m-%Y", "site7_01-02-2022_final.tif", "2022-02-01", None),
        ("%y%m%d_{band}", "p_220501_tmax.nii.gz", "2022-05-01", "tmax"),
        ("*_{band}_%d%b%Y.tif", "my_site_ndvi_01May2022.tif", "2022-05-01", "ndvi"),
        ("{band}/%Y/%j", "LST_Day/2022/121.tif", "2022-05-01", "LST_Day"),
        ("{date}_{band}", "x_2022-05-01_LST_Day.tif", "2022-05-01", "LST_Day"),
        ("%Y%m%d_????????", "a_20220501_20230101.tif", "2022-05-01", None),
        ("????????_%Y%m%d", "a_20230101_20220501.tif", "2022-05-01", None),
        ("%Y%m%dT%H%M", "a20220501T1030.tif", "2022-05-01T10:30:00", None),
        ("%Y%m", "sst202205.nc", "2022-05-01", None),
    ],
)
def test_a_pattern(pattern, name, when, band):
    day, found = names.Pattern(pattern).read(name)
    assert (text(day), found) == (when, band)


@pytest.mark.parametrize("pattern", ["%Q", "{tile}_%Y", "%m%d", "plain", "%Y_%Y", "%Y%"])
def test_a_pattern_that_cannot_work(pattern):
    with pytest.raises(InputError, match="--name-pattern"):
        names.Pattern(pattern)
