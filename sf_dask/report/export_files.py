"""Put the files of one export in place together, so that a failure changes none of them."""

import os
import tempfile
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from sf_dask.errors import InputError
from sf_dask.store.storage import PARTIAL, Storage

Content = Callable[[IO[bytes]], object]
"""A function that writes one file's bytes to a stream in which it may seek."""


def check_free(path: str, overwrite: bool) -> None:
    """Raise `InputError` if a file cannot be written at this path or URL, or would replace one unasked."""
    target = Storage.at(path)
    if target.filesystem.isdir(target.url):
        raise InputError(f"{path} is a folder. Name a file.")
    if target.is_local and (blocking := next(filter(Path.is_file, Path(target.url).parents), None)):
        raise InputError(f"{blocking} is a file, not a folder. Choose another name.")
    if not overwrite and target.exists():
        raise InputError(f"{path} exists. Choose another name, or add --overwrite.")


def write_together(files: Mapping[str, Content]) -> None:
    """Write every file under a temporary name, and give them their paths or URLs only once all are whole."""
    drafts: dict[Storage, Path] = {}
    with ExitStack() as cleanup:
        for path, write in files.items():
            target = Storage.at(path)
            if target.is_local:
                (folder := Path(target.url).parent).mkdir(parents=True, exist_ok=True)
            else:  # it waits on disk, as it may not fit in memory
                folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
            drafts[target] = draft = folder / f".{uuid.uuid4().hex}{PARTIAL}"
            with draft.open("wb") as stream:
                cleanup.callback(draft.unlink, missing_ok=True)
                write(stream)
                stream.flush()
                os.fsync(stream.fileno())
        for target in sorted(drafts, key=lambda target: target.is_local):  # uploads first, as they may yet fail
            if target.is_local:
                drafts[target].replace(target.url)
            else:
                target.filesystem.put_file(str(drafts[target]), target.url)
