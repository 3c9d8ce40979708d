"""The Pal 5 mock with the kernels compiled for this processor, and for one that has only AVX2."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import PAL5_FIELD, PAL5_FLAGS, compile_kernels, measure, show, show_streams, star_table

import sf_dask

# With a name alone, numba would add this machine's own features.
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}


def main(folder: Path) -> None:
    seconds, tables = [], []
    for name, environment in ("This processor", {}), ("AVX2", AVX2):
        compile_kernels(**environment)
        show(name, used := measure("run", PAL5_FIELD, "--out", folder / name, *PAL5_FLAGS, **environment))
        show_streams(survey := sf_dask.open_survey(folder / name))
        seconds.append(used.processor_seconds)
        tables.append(star_table(survey))
    own, avx2 = tables
    print(
        f"AVX2 costs {seconds[1] / seconds[0]:.2f} times as much. {np.sum(own.stream != avx2.stream)} stars differ in "
        f"their stream, and {np.mean(abs(own.score - avx2.score) < 0.01):.2%} agree in score to 0.01."
    )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch))
