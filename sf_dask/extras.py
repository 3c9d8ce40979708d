"""Libraries that only some users need."""

import importlib
from types import ModuleType
from typing import Any

import fsspec

from sf_dask.errors import InputError


def install_advice(extra: str) -> str:
    return f"In the project's folder, run: pip install '.[{extra}]'"


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module.split('.')[0]} ({error}). {install_advice(extra)}") from None


def filesystem_of(url: str) -> tuple[Any, str]:
    """fsspec's file system and path."""
    if url.startswith(("s3://", "s3a://")):
        import_extra("s3fs", "s3", "an S3 URL")
    try:
        return fsspec.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"this kind of URL cannot be opened: {error}") from None
