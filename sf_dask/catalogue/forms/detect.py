"""Tell a file's form from its first bytes. Its extension is too often wrong."""

import re

from sf_dask.catalogue.files import File
from sf_dask.catalogue.forms import csv, fits, parquet
from sf_dask.catalogue.forms.layout import Form
from sf_dask.errors import InputError

FORMS: dict[str, Form] = {"csv": csv, "fits": fits, "parquet": parquet}

# The first match decides. What matches neither table is tried as CSV.
SIGNATURES = {rb"PAR1": "parquet", rb"SIMPLE  =": "fits"}
UNREAD = {
    rb"# %ECSV": "an ECSV file",
    rb"\s*<.*<VOTABLE|\s*<VOTABLE": "a VOTable",
    rb"\s*<": "an HTML or XML page, perhaps an archive's error message",
    rb"#.*VizieR Astronomical Server": "a VizieR text table",
    rb"\s*[\[{]": "JSON",
    rb"\\\w+.*\n\||\|": "an IPAC or other fixed-width table",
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
    rb"\xff\xfe|\xfe\xff|\x00\x00\xfe\xff|(?:[^\x00]\x00){4}|(?:\x00[^\x00]){4}": "UTF-16 or UTF-32 text",
    rb".*\x00": "a binary file of unknown form",
}


def detect_form(file: File) -> str:
    with file.open() as stream:
        head = stream.read(4096).removeprefix(b"\xef\xbb\xbf")
    for signature, form in SIGNATURES.items():
        if re.match(signature, head):
            return form
    for signature, description in UNREAD.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(
                f"this is {description}, which sf-dask does not read. Give the catalogue as Parquet, FITS or UTF-8 CSV."
            )
    return "csv"
