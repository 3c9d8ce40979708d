"""Two workers against one on the Pal 5 mock, which has the real sky's density, and where their time goes."""

from pathlib import Path
from tempfile import TemporaryDirectory

from common import PAL5_FIELD, PAL5_FLAGS, measure, show


def main() -> None:
    with TemporaryDirectory() as folder:
        measure("demo", "--out", folder)  # compiles the kernels, as the first run on a machine does
        seconds = []
        for n in 1, 2:
            options = "--out", Path(folder, f"{n}.zarr"), *PAL5_FLAGS, "--mh=-1.7,-1.5", "--workers", n
            show(f"{n} worker(s), two SSPs", used := measure("run", PAL5_FIELD, *options))
            seconds.append(used.wall_seconds)
    print(f"Two workers are {seconds[0] / seconds[1]:.2f} times as fast as one.")


if __name__ == "__main__":
    main()
