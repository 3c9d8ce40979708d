import gzip

import healpy
import numpy as np
import pytest
from astropy.io import fits

from sf_dask.catalogue import dust_file
from sf_dask.catalogue.dust import load_dust
from sf_dask.errors import InputError

HEADER = {"ORDERING": "NESTED", "COORDSYS": "G", "NSIDE": 2}
VALUES = np.arange(1, 49, dtype=np.float32) / 100
CENTRES = healpy.pix2ang(2, np.arange(48), nest=True, lonlat=True)


def table(header=HEADER, **columns):
    hdu = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns)))
    hdu.header.update(header)
    return hdu


def write(folder, *hdus, primary=None):
    fits.HDUList([primary or fits.PrimaryHDU(), *hdus]).writeto(folder / "map.fits", overwrite=True)
    return str(folder / "map.fits")


LAYOUTS = {
    "an error beside it": lambda to: write(to, table(EBV_ERR=VALUES / 9, EBV_SFD=VALUES, TAU=VALUES * 9)),
    "counts beside it": lambda to: write(to, table(TEMPERATURE=VALUES, N_OBS=VALUES * 0)),
    "chosen in the path": lambda to: write(to, table(EBV=VALUES * 2, MINE=VALUES)) + "[mine]",
    "a later table": lambda to: write(to, table({}, NOTE=np.ones(3)), table(ebv=VALUES)),
    "keywords in the primary": lambda to: write(
        to, table({}, EBV=VALUES), primary=fits.PrimaryHDU(header=fits.Header(HEADER))
    ),
    "an image": lambda to: write(to, primary=fits.PrimaryHDU(VALUES, fits.Header(HEADER))),
    "explicit and unsorted": lambda to: write(
        to, table(HEADER | {"INDXSCHM": "EXPLICIT"}, CELL=np.arange(48)[::-1], SIGNAL=VALUES[::-1])
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    np.testing.assert_allclose(load_dust(LAYOUTS[layout](tmp_path)).ebv(*CENTRES), VALUES, rtol=1e-6)


def test_a_gzipped_map(tmp_path):
    write(tmp_path, table(EBV=VALUES))
    (tmp_path / "map.fits.gz").write_bytes(gzip.compress((tmp_path / "map.fits").read_bytes()))
    np.testing.assert_allclose(load_dust(str(tmp_path / "map.fits.gz")).ebv(*CENTRES), VALUES, rtol=1e-6)


def test_a_partial_map_may_be_too_fine_for_the_whole_sky(tmp_path):
    cells = healpy.query_disc(2**18, healpy.ang2vec(30, 40, lonlat=True), np.radians(0.005), nest=True)
    dust = load_dust(write(tmp_path, table(HEADER | {"NSIDE": 2**18}, PIXEL=cells, EBV=np.full(len(cells), 0.3))))
    np.testing.assert_allclose(dust.ebv([30, 30, 300], [40, 40.01, -80]), [0.3, np.nan, np.nan])


def test_a_map_of_extinction_is_converted(tmp_path):
    dust = load_dust(write(tmp_path, table(A_V=VALUES)))
    np.testing.assert_allclose(dust.pixels * 3.1 * 0.86, VALUES, rtol=1e-6)
    assert "taken as A_V" in dust.warnings[0]


@pytest.mark.parametrize(
    ("hdu", "suffix", "message"),
    [
        (table(HEADER | {"NSIDE": 3}, EBV=np.ones(108)), "", "no power of two"),
        (table(HEADER | {"NSIDE": "two"}, EBV=VALUES), "", "not a whole HEALPix"),
        (table(HEADER | {"BAD_DATA": 99.0}, EBV=np.full(48, 99.0)), "", "every pixel of EBV is unseen"),
        (table({"ORDERING": "NUNIQ"}, UNIQ=np.arange(48), EBV=VALUES), "", "multi-order"),
        (table(EBV=VALUES), "[AV]", "no column AV. Choose one of EBV"),
        (table(HEADER | {"NSIDE": 4}, EBV=np.ones(192)), "", "192 pixels, and the limit is 150"),
    ],
)
def test_refusals(tmp_path, hdu, suffix, message, monkeypatch):
    monkeypatch.setattr(dust_file, "MAX_DUST_PIXELS", 150)
    with pytest.raises(InputError, match=f"map.fits.*: .*{message}"):
        load_dust(write(tmp_path, hdu) + suffix)
