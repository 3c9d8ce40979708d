"""Libraries that only some users need."""

import importlib
from types import ModuleType

from sf_dask.errors import InputError


def install_advice(extra: str) -> str:
    return f"In the project's folder, run: pip install '.[{extra}]'"


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module.split('.')[0]} ({error}). {install_advice(extra)}") from None
