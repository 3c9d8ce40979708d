"""Tell a file's form from its first bytes. Its extension is too often wrong."""

import re

from sf_dask.catalogue.forms import csv, fits, parquet, votable
from sf_dask.catalogue.forms.layout import Form
from sf_dask.errors import InputError
from sf_dask.files import File
from sf_dask.tables.encoding import HEAD_BYTES, wide_encoding

FORMS: dict[str, Form] = {"csv": csv, "ecsv": csv, "fits": fits, "parquet": parquet, "votable": votable}

# The first match decides. What matches neither table is tried as CSV.
SIGNATURES = {
    rb"PAR1": "parquet",
    rb"SIMPLE  =": "fits",
    rb"\s*# %ECSV": "ecsv",
    rb"\s*(?=<).*?<(\w+:)?VOTABLE": "votable",
}
UNREAD = {
    rb"\s*<": "an HTML or XML page, perhaps an archive's error message",
    rb"\s*(\{|\[\s*[\[{\"\]])": "JSON",
    rb"\\.*\n\||\|[^\n]*\n\|\s*(double|long|int|float|real|char)": "an IPAC table",
    rb"(?!#).*\nByte-by-byte Description": "a fixed-width table of the CDS or of a journal",
    rb"version https://git-lfs": "a Git LFS pointer, without the data",
    rb"PK\x03\x04": "a zip archive or a spreadsheet",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet",
    rb"\x89HDF": "an HDF5 file",
    rb"ARROW1": "an Arrow or Feather file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed with bzip2, xz or zstd",
    rb"\x1f\x8b": "gzipped twice",
    rb".{257}ustar": "a tar archive",
    rb".*\x00": "a binary file of unknown form",
}


def detect_form(file: File) -> str:
    with file.open() as stream:
        head = stream.read(HEAD_BYTES)
    if encoding := wide_encoding(head):
        head = head.decode(encoding, errors="replace").encode()
    head = head[:4096].removeprefix(b"\xef\xbb\xbf")
    for signature, form in SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return form
    for signature, description in UNREAD.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(
                f"this is {description}, which sf-dask does not read. "
                "Give the catalogue as Parquet, FITS, VOTable, ECSV or CSV, plain or gzipped."
            )
    return "csv"
