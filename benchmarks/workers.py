"""Two workers against one on the Pal 5 mock, which has the real sky's density, and where their time goes."""

from pathlib import Path
from tempfile import TemporaryDirectory

from common import PAL5_FIELD, PAL5_FLAGS, compile_kernels, measure, show


def main() -> None:
    with TemporaryDirectory() as folder:
        compile_kernels()
        one, two = (
            measure("run", PAL5_FIELD, "--out", Path(folder, f"{n}.zarr"), *PAL5_FLAGS, "--workers", n) for n in (1, 2)
        )
    show("One worker", one)
    show("Two workers", two)
    slowing = two.task_seconds["orbit"] / one.task_seconds["orbit"]
    print(f"Two workers are {one.wall_seconds / two.wall_seconds:.2f} times as fast as one.")
    print(f"The same orbits take {slowing:.2f} times as long with both cores busy, which allows {2 / slowing:.2f}.")


if __name__ == "__main__":
    main()
