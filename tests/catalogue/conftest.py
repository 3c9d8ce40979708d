from collections import Counter

import numpy as np
import pytest
from astropy.table import Table

from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.memory import table_to_parquet
from sf_dask.catalogue.sources import inspect_catalogue, read_stars
from sf_dask.settings import Config


@pytest.fixture(scope="session")
def make_table():
    def make(rows=60):
        rng = np.random.default_rng(7)
        table = Table({"source_id": rng.integers(2**61, 2**62, rows)})
        table["ra"] = rng.uniform(0, 360, rows)
        table["dec"] = np.degrees(np.arcsin(rng.uniform(-1, 1, rows)))
        ranges = {
            "pmra": (-9, 9),
            "pmdec": (-9, 9),
            "pmra_error": (0.05, 0.5),
            "pmdec_error": (0.05, 0.5),
            "pmra_pmdec_corr": (-0.8, 0.8),
            "parallax": (-0.5, 1),
            "parallax_error": (0.05, 0.5),
            "radial_velocity": (-200, 200),
            "radial_velocity_error": (1, 5),
            "phot_g_mean_mag": (14, 18.9),
            "bp_rp": (0.5, 1.5),
            "phot_bp_mean_flux_over_error": (20, 200),
            "phot_rp_mean_flux_over_error": (20, 200),
        }
        for name, limits in ranges.items():
            table[name] = rng.uniform(*limits, rows).astype(np.float32)
        return table

    return make


@pytest.fixture
def table(make_table):
    return make_table()


@pytest.fixture(scope="session")
def ingest(tmp_path_factory):
    """Stars, counts and warnings of a path, or of a catalogue in memory. No dust unless asked for."""
    staged = tmp_path_factory.mktemp("staged") / "staged.parquet"

    def run(catalogue, **settings):
        config = Config(**{"dust": "none"} | settings)
        if hasattr(catalogue, "columns"):
            with staged.open("wb") as stream:
                table_to_parquet(catalogue, config, stream)
            catalogue = staged
        inspection = inspect_catalogue(catalogue if isinstance(catalogue, list) else [catalogue], config)
        dust = load_dust(config.dust)
        chunks = [(chunk.stars, chunk.counts) for part in inspection.parts for chunk in read_stars(part, config, dust)]
        stars = np.concatenate([stars for stars, _ in chunks])
        counts = sum((counts for _, counts in chunks), Counter())
        assert counts.pop("rows read") == len(stars) + counts.total()
        return stars, dict(counts), inspection.warnings

    return run
