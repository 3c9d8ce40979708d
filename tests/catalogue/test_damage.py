import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sf_dask.errors import InputError

WRITERS = {
    "csv": {"format": "ascii.csv"},
    "ecsv": {"format": "ascii.ecsv"},
    "fits": {"format": "fits"},
    "tabledata": {"format": "votable"},
    "binary2": {"format": "votable", "tabledata_format": "binary2"},
}


@pytest.fixture(scope="module", params=WRITERS)
def content(request, make_table):
    stream = io.StringIO() if "csv" in request.param else io.BytesIO()
    make_table(4).write(stream, **WRITERS[request.param])
    return stream.getvalue().encode() if "csv" in request.param else stream.getvalue()


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=30)
@given(place=st.integers(0, 10**4), length=st.integers(0, 3), junk=st.binary(max_size=3))
def test_a_damaged_file_is_read_or_refused_by_name(content, ingest, tmp_path_factory, place, length, junk):
    path, place = tmp_path_factory.getbasetemp() / "damaged", place % len(content)
    path.write_bytes(content[:place] + junk + content[place + length :])
    try:
        assert len(ingest(path)[0]) <= 4
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
