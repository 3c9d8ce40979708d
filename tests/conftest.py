import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

SHARED = Path(__file__).resolve().parents[2] / "shared"
IN_CI = os.environ.get("CI") == "true"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """As on a Dask worker. BLAS's idle threads would spin on the core that the other tests need."""
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own)

    threadpool_limits(1)


@pytest.fixture(scope="session")
def shared():
    return SHARED


@pytest.hookimpl(tryfirst=True)  # before -m selects by the markers
def pytest_collection_modifyitems(items):
    for item in items:
        if "client" in item.fixturenames:  # it makes whole runs of its own
            item.add_marker(pytest.mark.slow)
        if "shared" in item.fixturenames:
            item.add_marker(pytest.mark.shared)
        if item.get_closest_marker("shared") and not SHARED.is_dir():
            item.add_marker(pytest.mark.skip(reason="../shared, the data that may not ship, is absent"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if IN_CI and report.skipped:
        report.outcome, report.longrepr = "failed", f"No test may skip in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def client():
    """Two real worker processes, shared by the tests that do not harm them."""
    from sf_dask.cluster.connect import connected
    from sf_dask.settings import Config

    with connected(Config(workers=2, cluster={"dashboard_address": ""}), None) as client:
        yield client


@pytest.fixture(scope="session")
def small_field():
    """A stream across l = 0, in a thin field."""
    from fields import field_with_stream

    return field_with_stream(0.0, 50.0)


@pytest.fixture(scope="session")
def small_survey(small_field, request, tmp_path_factory):
    """The one whole search of the quick suite, on real workers. Tests that only read a store share it."""
    from fields import SETTINGS

    import sf_dask

    store, client = tmp_path_factory.mktemp("small") / "small.zarr", request.getfixturevalue("client")
    return store, sf_dask.run(small_field, store, SETTINGS | {"mh": [-2.0, -1.5]}, client)
