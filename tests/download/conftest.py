import pandas as pd
import pytest

from sf_dask.download import patience


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(patience, "_PAUSES_SECONDS", (0, 0.01, 0.01, 0.02))


@pytest.fixture
def fetched():
    def identifiers(folder):
        ids = pd.concat(map(pd.read_parquet, folder.glob("*.parquet"))).source_id
        assert ids.is_unique
        return set(ids)

    return identifiers
