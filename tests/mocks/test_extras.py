"""The calibrated halo against real fields, and what `extras` add."""

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from sf_dask.catalogue.dust import deredden, load_dust
from sf_dask.dynamics.frames import icrs_to_galactic, sky_angles, sky_basis
from sf_dask.errors import InputError
from sf_dask.mocks import bodies, patterns
from sf_dask.mocks.command import write_mock
from sf_dask.mocks.field import mock_field


def towards(stars):
    return sky_basis(*icrs_to_galactic(stars.ra, stars.dec))[0]


def added(l, b, extra, radius=1.5, **options):
    """The rows that a body adds. It draws after the smooth Galaxy, whose places stay as they were."""
    plain, both = (mock_field(l, b, radius, mag_limit=20, extras=extras, **options) for extras in ([], [extra]))
    assert plain.ra.isin(both.ra).all()
    return both[~both.ra.isin(plain.ra)]


@pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
@pytest.mark.parametrize(
    ("name", "limit", "parallax"),
    [("dr2_blanco1_g18.parquet", 18, np.inf), ("dr3_cone_lynx.parquet", 20, 0.3), ("dr3_cone_ngc1841.fits", 20, 0.3)],
)
def test_a_stream_has_as_many_rivals_as_in_a_real_field(name, limit, parallax, shared):
    path = shared / "fields" / name
    real = Table.read(path).to_pandas() if path.suffix == ".fits" else pd.read_parquet(path)
    real = real.assign(bp_rp=real.phot_bp_mean_mag - real.phot_rp_mean_mag)
    l, b = sky_angles(towards(real).mean(axis=0))

    def rivals(stars):
        """Fast, faint stars with the colours of a metal-poor turn-off."""
        g, colour = deredden(
            stars.phot_g_mean_mag, stars.bp_rp, load_dust("sfd").ebv(*icrs_to_galactic(stars.ra, stars.dec))
        )
        is_seen = (towards(stars) @ sky_basis(l, b)[0] > np.cos(np.radians(1.7))) & (stars.parallax < parallax)
        is_faint = (g > limit - 2) & (stars.phot_g_mean_mag < limit)
        return (is_seen & is_faint & (colour > 0.5) & (colour < 0.75) & (np.hypot(stars.pmra, stars.pmdec) > 3)).sum()

    assert 0.7 < rivals(mock_field(l, b, 1.7, mag_limit=limit, release=name[:3], dust="sfd")) / rivals(real) < 1.7


def test_quasars_stand_still():
    quasars = added(100, 70, "quasars")
    assert len(quasars) == pytest.approx(19 * np.pi * 1.5**2, rel=0.3) and quasars.radial_velocity_error.isna().all()
    pulls = np.concatenate([quasars.pmra / quasars.pmra_error, (quasars.parallax + 0.017) / quasars.parallax_error])
    assert abs(pulls.mean()) < 0.2 and pulls.std() == pytest.approx(1, abs=0.15)


def test_the_band_follows_its_great_circle_and_moves_as_one():
    pole, _, north = sky_basis(*bodies.BAND_POLE)
    on, off = (
        added(*sky_angles(np.cos(angle) * north + np.sin(angle) * pole), "band") for angle in np.radians([0, 11])
    )
    assert len(on) > 50 and len(off) < 0.1 * len(on) and max(on.pmra.std(), on.pmdec.std()) < 0.6


def test_the_cloud_ends_at_its_edge_and_has_the_motion_of_the_lmc():
    stars = added(bodies.CLOUD_CENTRE[0], bodies.CLOUD_CENTRE[1] - bodies.CLOUD_EDGE_DEG, "cloud")
    radius = SkyCoord(stars.ra, stars.dec, unit="deg").separation(SkyCoord(80.89, -69.76, unit="deg")).deg
    assert len(stars) > 400 and 11.9 < radius.max() < 12.01
    assert np.hypot(stars.pmra.median(), stars.pmdec.median()) == pytest.approx(1.86, abs=0.3)


def test_the_outer_disc_adds_slow_distant_stars_at_the_anticentre():
    def distant(extras):
        return mock_field(178, 21, 0.7, mag_limit=20, extras=extras).query("parallax < 0.3 and pmra**2 + pmdec**2 < 4")

    assert len(distant(["outer-disc"])) > 1.5 * len(distant([]))


def test_stripes_change_depth_and_errors_together():
    stars = mock_field(100, 70, 5, mag_limit=20.5, density=0.15, extras=["stripes"])
    scans = patterns.scans(*icrs_to_galactic(stars.ra, stars.dec), 0)
    few, usual = stars[scans < 0.6], stars[scans == 1]
    assert len(few) > 300 and few.phot_g_mean_mag.quantile(0.98) < usual.phot_g_mean_mag.quantile(0.98) - 0.5
    errors = [each.query("17.8 < phot_g_mean_mag < 18.2").pmra_error.median() for each in (few, usual)]
    assert errors[0] / errors[1] == pytest.approx(0.45**-0.5, rel=0.1)


def test_filaments_redden_a_small_share_of_the_sky():
    clear, dusty = (mock_field(100, 70, 4, mag_limit=15, extras=extras) for extras in ([], ["filaments"]))
    excess = dusty.bp_rp - clear.bp_rp
    assert 0.03 < (excess > 0.04).mean() < 0.3 and excess.median() < 0.005 and excess.max() < 0.12


def test_the_command_takes_extras_and_names_a_wrong_one(tmp_path):
    write_mock(tmp_path / "a.parquet", radius=1, mag_limit=20, extra=["all"], stream=["smeared,length_deg=1,n_stars=5"])
    stars = pd.read_parquet(tmp_path / "a.parquet")
    assert stars.source_id.is_unique and len(stars.query("pmra**2 + pmdec**2 < 0.3 and bp_rp < 0.5")) > 5
    for options, message in ({"extra": ["quasar"]}, "no extra 'quasar'"), ({"model": "gums"}, "no mock Galaxy 'gums'"):
        with pytest.raises(InputError, match=message):
            write_mock(tmp_path / "b.parquet", **options)
