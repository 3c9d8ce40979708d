"""`sf_dask.fetch`."""

import fcntl
import getpass
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.fetched import JOURNAL, Journal, read_journal
from sf_dask.catalogue.regions import Region
from sf_dask.config import ConfigLike, load_config
from sf_dask.download import queries
from sf_dask.download.parts import Download
from sf_dask.download.service import ESA_ARCHIVE, Service
from sf_dask.errors import InputError
from sf_dask.files import blaming
from sf_dask.pipeline.region import read_region, region_digest, region_name
from sf_dask.pipeline.stages.ingest import INGEST_SETTINGS
from sf_dask.settings import Config
from sf_dask.store.changes import science_settings
from sf_dask.store.fingerprints import digest
from sf_dask.store.storage import Storage, plain_storage_errors
from sf_dask.text import say

PASSWORD_VARIABLE = "SF_DASK_PASSWORD"

# ESA's name for each release's table, then those of its partners and of VizieR.
_TABLES = {
    "dr2": ("gaiadr2.gaia_source", "gaia_dr2.gaia_source", '"I/345/gaia2"', "gaia.dr2light"),
    "dr3": ("gaiadr3.gaia_source", "gaia_dr3.gaia_source", '"I/355/gaiadr3"', "gaia.dr3lite"),
    "dr4": ("gaiadr4.gaia_source",),
}


def _selection(region: Region, config: Config) -> str:
    settings = science_settings(config)
    chosen = [
        (name, value)
        for name, value in settings.items()
        if f"{name}.".startswith(tuple(f"{each}." for each in INGEST_SETTINGS))
    ]
    dust = load_dust(config.dust)
    return digest([repr((chosen, region_digest(region), dust and dust.fingerprint["hash"]))])


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep another `fetch` out of it. One that stays empty is removed again."""
    was_there = folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another --out.") from None
    try:
        with suppress(OSError):  # some shared file systems have no locks
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{folder} is in use by another fetch. Wait for that to end.") from None
        yield
    finally:
        os.close(descriptor)
        if not was_there:
            Storage.at(folder).remove_if_empty()


def _earlier(folder: Path, selection: str, service: Service, table: str | None) -> Journal | None:
    """The journal of the download that this one resumes, with any file that was lost to be fetched again."""
    if not (journal := read_journal(folder)):
        if any(not path.name.startswith(".") for path in folder.iterdir()):
            raise InputError(f"{folder} holds other files, which a run would read too. Choose another --out.")
        return None
    if (journal.selection, journal.service, journal.table) != (selection, service.name, table or journal.table):
        raise InputError(
            f"{folder} holds another download: {journal.region} of {journal.table} at {journal.service}, to "
            f"magnitude {journal.mag_limit:g}. Repeat that command with all its options, or choose another --out."
        )
    for name in [name for name in journal.files if not (folder / name).exists()]:
        _, first, last = name.removesuffix(".parquet").split("_")
        journal.left.append((int(first), int(last)))
        del journal.files[name]
    return journal


def _password(user: str) -> str:
    if PASSWORD_VARIABLE not in os.environ and not sys.stdin.isatty() and "ipykernel" not in sys.modules:
        raise InputError(f"--user needs a password, and there is no terminal to ask on. Set {PASSWORD_VARIABLE}.")
    return os.environ.get(PASSWORD_VARIABLE) or getpass.getpass(f"Password of {user}: ")


def fetch(
    region: str | None,
    out: str | os.PathLike[str],
    config: ConfigLike = None,
    *,
    preset: str | None = None,
    service: str | None = None,
    table: str | None = None,
    user: str | None = None,
) -> Path:
    """Download the stars of a region that a run with these settings needs, or resume doing so. Gives the folder.

    `region` is written as `--region` is. `service` is the address of a TAP service, by default ESA's archive. The
    password of a `user` is asked for, or taken from the variable SF_DASK_PASSWORD, and is never stored.
    Raises `InputError` for bad settings, and `RunError` if the service keeps failing.
    """
    config = load_config(config, preset=preset, region=region and os.fspath(region))
    if not config.region:
        raise InputError("fetch needs --region. For the whole sky, give latitude:0.")
    if "://" in os.fspath(out):
        raise InputError(f"--out {out}: fetch writes to a local folder. Give one, and copy it afterwards.")
    folder, shape, tap = Path(out).expanduser(), read_region(config.region), Service(service or ESA_ARCHIVE)
    selection = _selection(shape, config)
    with plain_storage_errors(Storage.at(folder)), _claimed(folder):
        journal = _earlier(folder, selection, tap, table)
        if journal and not journal.left:
            return folder
        password = _password(user) if user else None
        with blaming(tap.name), tap.logged_in(user, password):
            download = Download(tap, folder, shape, config)
            name = journal.table if journal else table
            name, ids_are_places = download.probe([name] if name else _TABLES[config.release])
            journal = journal or Journal(
                service=tap.name,
                table=name,
                region=region_name(config.region),
                selection=selection,
                mag_limit=config.mag_limit,
                min_distance_kpc=config.cuts.min_distance_kpc,
                ids_are_places=ids_are_places,
                left=queries.first_cells(shape) if ids_are_places else [queries.ALL_IDS],
            )
            Storage.at(folder).write_json(JOURNAL, journal.model_dump())
            try:
                download.finish(journal)
            except KeyboardInterrupt:
                say(f"The download was stopped. {folder} keeps what has come, and the same command resumes it.")
                raise
    return folder


def describe_download(folder: Path) -> str:
    """For the user. Raises `InputError` if it holds no star."""
    if not (journal := read_journal(folder)) or not journal.files:
        raise InputError(f"{folder}: the service has no star in the region that passes the cuts. Check --region.")
    return f"{folder} holds {sum(journal.files.values()):,} stars of {journal.table}, in {len(journal.files):,} files."
