"""A certificate that lasts for one run. Whoever can reach a scheduler can run code as its user."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Security

from sf_dask.errors import InputError
from sf_dask.extras import import_extra

CERTIFICATE, KEY = "certificate.pem", "key.pem"
PREFIX = "sf-dask-private-"


def security_in(folder: Path) -> Security:
    certificate, key = str(folder / CERTIFICATE), str(folder / KEY)
    files = {"tls_ca_file": certificate}
    for role in "client", "scheduler", "worker":
        files |= {f"tls_{role}_cert": certificate, f"tls_{role}_key": key}
    return Security(require_encryption=True, **files)


def write_certificate(folder: Path) -> Security:
    import_extra("cryptography", "slurm", "TLS")
    made = Security.temporary().get_tls_config_for_role("worker")
    for name, text in (CERTIFICATE, made["cert"]), (KEY, made["key"]):
        (folder / name).touch(mode=0o600)
        (folder / name).write_text(text)
    return security_in(folder)


@contextmanager
def private_folder(parent: Path) -> Iterator[Path]:
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = tempfile.TemporaryDirectory(prefix=PREFIX, dir=parent, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(
            f"{parent} cannot hold the run's keys: {error.strerror}. "
            "Set cluster.slurm.shared_temp_directory to a folder of yours that the compute nodes can see."
        ) from None
    with folder as name:
        yield Path(name)
