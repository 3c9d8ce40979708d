"""The most that a run may ask for. Each limit lies far above real use; docs/limits.md lists them."""

from sf_dask.errors import InputError

MAX_SSPS = 10_000
MAX_MAP_VALUES = 10**10
MAX_TRIAL_ORBITS = 10**8
MAX_CONFIG_BYTES = 4 * 2**20
MAX_KEY_DEPTH = 32
MAX_TABLE_BYTES = 2 * 2**30
MAX_LINE_CHARACTERS = 2**20
MAX_HEADER_BYTES = 2**22
MAX_ROW_BYTES = 2**24
MAX_ISOCHRONE_FILES = 20_000
MAX_DUST_PIXELS = 12 * 8192**2


def most_unpacked_bytes(packed_bytes: int) -> int:
    """What a list or a file of isochrones may expand to. Real tables pack by a factor of 10 at most."""
    return max(25 * packed_bytes, 64 * 2**20)


def too_long(what: str, limit: int) -> InputError:
    return InputError(
        f"{what} is longer than the limit of {limit // 2**20} MiB. Save only the columns that are needed."
    )


def check_ssp_grid(n_mh: int, n_age: int, nside: int) -> None:
    """The store holds the whole product of the two axes, even where a file of isochrones leaves holes."""
    ssps = n_mh * n_age
    if ssps > MAX_SSPS:
        raise InputError(
            f"{n_mh:,} values of mh by {n_age:,} of age make {ssps:,} SSPs, and the limit is {MAX_SSPS:,}. "
            "Ask for fewer with --mh and --age."
        )
    if (values := 12 * nside**2 * ssps) > MAX_MAP_VALUES:
        raise InputError(
            f"maps.nside = {nside} with {ssps:,} SSPs makes maps of {values:,} values, and the limit is "
            f"{MAX_MAP_VALUES:,}. Lower maps.nside, or ask for fewer SSPs."
        )


def check_trial_grid(pm_samples: int, velocities: int, distances: int) -> None:
    if (orbits := pm_samples**2 * velocities * distances) > MAX_TRIAL_ORBITS:
        raise InputError(
            f"{pm_samples} x {pm_samples} proper motions, {velocities:,} velocities and {distances} distances make "
            f"{orbits:,} trial orbits a star, and the limit is {MAX_TRIAL_ORBITS:,}. Lower trials.pm_samples, "
            "or raise trials.velocity_step_kms or trials.distance_step_mag."
        )
