import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pytest

from sf_dask.catalogue import sources
from sf_dask.errors import InputError
from sf_dask.settings import Config


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content)
    else:
        content.write(path, overwrite=True)


@pytest.fixture
def folder(table, tmp_path):
    folder = tmp_path / "gaia[1]"
    put(folder / "a.csv", table[:20])
    put(folder / "more/b.fits", table[20:])
    put(folder / "more/none.csv", table[:0])
    for name in ".hidden.csv", ".cache/c.csv", "a.truth.csv":
        put(folder / name, table)
    for name in "_MD5SUM.txt", "README", "query.adql":
        put(folder / name, "no stars")
    return folder


@pytest.mark.parametrize(
    "names", [["gaia[1]"], ["gaia*/*"], ["g*/**/*.csv", "g*/*/?.fits"], ["gaia[1]/", "gaia[1]/a.csv"]]
)
@pytest.mark.parametrize("remote", [False, True])
def test_folders_and_globs_give_each_file_once(table, folder, ingest, names, remote):
    root = str(folder.parent)
    if remote:
        for path in filter(lambda path: path.is_file(), folder.rglob("*")):
            fsspec.filesystem("memory").pipe(str(path), path.read_bytes())
        root = f"memory://{root}"
    stars, _, warnings = ingest([f"{root}/{name}" for name in names])
    assert sorted(stars["source_id"]) == sorted(table["source_id"])
    assert warnings == ["none.csv has no rows."]


def test_a_folder_on_the_web(table, folder, ingest):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            stars = ingest(f"http://127.0.0.1:{server.server_port}/")[0]
        finally:
            server.shutdown()
    assert stars["source_id"].tolist() == table["source_id"].tolist()


def test_links_are_followed_once_and_a_store_is_passed_over(table, folder, ingest, tmp_path):
    shutil.move(folder / "more", tmp_path / "elsewhere")
    (folder / "link").symlink_to(tmp_path / "elsewhere")
    (folder / "circle").symlink_to(folder)
    put(folder / "out.zarr/zarr.json", "{}")
    stars, _, warnings = ingest(folder)
    assert len(stars) == len(table) and "out.zarr is a Zarr store" in warnings[0]


@pytest.mark.parametrize(("name", "content"), [("notes.txt", "stars"), ("c.csv.gz", ""), ("c.zip", "PK\3\4")])
def test_what_might_hold_stars_is_not_skipped(folder, ingest, name, content):
    put(folder / name, content)
    with pytest.raises(InputError, match=name):
        ingest(folder)


def test_paperwork_that_a_shell_brings_is_skipped_and_a_vain_pattern_refused(folder, ingest, tmp_path):
    assert len(ingest([folder / "_MD5SUM.txt", folder / "a.csv"])[0]) == 20
    with pytest.raises(InputError, match="no catalogue matches"):
        ingest(tmp_path / "*.vot")


def test_of_hats_only_the_partitions_are_read(table, ingest, tmp_path):
    put(tmp_path / "collection.properties", "hats_primary_table_url=gaia\n")
    for name, kind in ("gaia", "object"), ("margin", "margin"):
        put(tmp_path / name / "hats.properties", f"dataproduct_type={kind}\n")
        put(tmp_path / name / "partition_info.csv", "Norder,Npix\n1,44\n1,45\n")
        put(tmp_path / name / "point_map.fits", "no stars")
        put(tmp_path / name / "dataset/_metadata", "no stars")
        put(tmp_path / name / "dataset/data_thumbnail.parquet", table[:2])
        put(tmp_path / name / "dataset/Norder=1/Dir=0/Npix=44.parquet", table[:20])
        put(tmp_path / name / "dataset/Norder=1/Dir=0/Npix=45/part0.parquet", table[20:])
    for name in "", "*", "gaia", "gaia/dataset":
        stars, _, warnings = ingest(tmp_path / name)
        assert (stars["source_id"].tolist(), warnings) == (table["source_id"].tolist(), [])
    with pytest.raises(InputError, match="margin table"):
        ingest(tmp_path / "margin")
    (tmp_path / "gaia/dataset/Norder=1/Dir=0/Npix=44.parquet").unlink()
    assert "1 of the 2 partitions" in ingest(tmp_path)[2][0]


@pytest.mark.parametrize("checksum_bytes", [0, 2**30])
def test_many_files_share_one_fingerprint_that_follows_their_content(table, tmp_path, monkeypatch, checksum_bytes):
    monkeypatch.setattr(sources, "MANY_FILES", 2)
    monkeypatch.setattr(sources, "CHECKSUM_BYTES", checksum_bytes)
    paths = [tmp_path / f"{number}.csv" for number in range(3)]
    for number, path in enumerate(paths):
        put(path, table[number::3])
    [before] = sources.inspect_catalogue([tmp_path], Config()).fingerprints
    assert before["name"] == "0.csv and 2 more"
    assert len(sources.inspect_catalogue(paths, Config()).fingerprints) == 3
    put(paths[2], table[2::3][::-1])
    [after] = sources.inspect_catalogue([tmp_path], Config()).fingerprints
    assert after["size"] == before["size"] and after["hash"] != before["hash"]
