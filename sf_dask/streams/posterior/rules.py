"""The priors and thresholds of a stream's posterior, each with its reason."""

from dataclasses import dataclass
from typing import NamedTuple


class Kind(NamedTuple):
    """How a stream's stars lie about their isochrone."""

    colour_scatter: float
    magnitude_scatter: float
    helium_share: float  # of the isochrone's stars beyond the giants' tip
    prior: float


@dataclass(frozen=True)
class PhotometryRules:
    """How far isochrones are believed."""

    modulus_error: float = 0.076
    """Given the right SSP, the built-in isochrones miss real clusters' distances by 3.5%."""
    tilt_error: float = 0.012
    """Their giants' colours drift from real clusters' by this for each magnitude above M = 2."""
    colour_error: float = 0.018
    """They are off in colour throughout by about this..."""
    reddening_share: float = 0.18
    """...and dereddening by this share of E(B-V)."""
    fixed_modulus_error: float = 0.25
    """An isochrone that cannot be varied may be 0.3 dex and 2 Gyr off, which is worth this in modulus..."""
    fixed_colour_error: float = 0.035
    """...and this in colour."""
    kinds: tuple[Kind, ...] = (
        Kind(0.008, 0.05, 1.0, 0.35),
        Kind(0.025, 0.1, 1.0, 0.35),
        Kind(0.008, 0.05, 0.03, 0.15),
        Kind(0.025, 0.1, 0.03, 0.15),
    )
    """A stream may be sharp or blurred. Its horizontal branch may be missing, as many lists and cuts drop it."""
    stray_share: float = 0.03
    """Of members, such as variables and blue stragglers, which lie anywhere in colour."""
    effective_members: float = 60.0
    """More stars than this would only measure what is wrong with the isochrones' shape."""
    most_stars: int = 250
    """So a sample of this size will do."""
    usual_mh: tuple[float, float] = (-1.75, 0.65)
    """The mean and spread of the prior on [M/H]: those of the STREAMFINDER atlas, as [Fe/H] + 0.2."""
    reach_mag: float = 1.5
    """The modulus is scanned this far to each side of the fit's."""
    own_mh_error: float = 0.1
    """Of the isochrones' scale, against spectroscopy."""


@dataclass(frozen=True)
class OrbitRules:
    """How the orbit's posterior is explored."""

    departure_scales: tuple[float, ...] = (1.0, 3.0)
    """Of the prior on departures, each equally likely. The Magellanic Clouds and the bar pull some streams far more."""
    halo_dispersion_kms: float = 150.0
    """Of the prior on each component of the Galactocentric velocity."""
    parallax_errors: tuple[tuple[str, float], ...] = ("dr2", 0.03), ("dr3", 0.015), ("dr4", 0.008)
    """In mas, of the zero point that a stream's stars share. It varies with place, colour and magnitude."""
    least_weight: float = 0.05
    """Less likely members add next to nothing."""
    most_stars: int = 600
    """Beyond this the departures, not the stars, set the errors. Those with velocities are always kept."""
    jitter_kms: float = 2.0
    """Binaries and the zero points of spectrographs add this to a velocity's error."""
    stray_share: float = 0.05
    """Even of sure members, this share have a velocity that is simply wrong."""
    start_offsets_kms: tuple[float, ...] = (-200.0, 200.0)
    """Other modes are looked for from these radial velocities, and from measured ones."""
    same_kms: float = 40.0
    """Measured velocities this close to each other make one start."""
    most_modes: int = 3
    """So many groups of measured velocities are tried, the largest first."""
    hopeless: float = 10.0
    """In ln p. A mode that is this much worse than the best is dropped."""
    node_reach_mag: float = 0.15
    """The orbit is nearly linear in the modulus over this range, and is solved again beyond it."""
    most_nodes: int = 7
    """For each mode."""
    most_steps: int = 10
    """Of Gauss-Newton. Three usually do."""
    n_draws: int = 100
    """They are stratified, and fix an error to about a twentieth."""


@dataclass(frozen=True)
class DescribingRules:
    """What is marked and flagged."""

    least_chance: float = 0.01
    """A star with this chance of belonging gets coordinates and predictions."""
    off_track_widths: float = 2.5
    """A comoving star further from the ridge than this is off the track."""
    off_track_kms: float = 3.0
    """Such stars may move this much more freely."""
    stars_per_window: float = 8.0
    """Density along the track is measured in windows that hold about this many members..."""
    least_window_deg: float = 1.5
    """...and are at least this long."""
    least_coverage: float = 0.5
    """A window with less of its length in the footprint measures nothing."""
    gap_widths: float = 1.0
    """Gaps are looked for within this many widths of the ridge, since a spur or cocoon beside one would hide it."""
    longest_gap_deg: float = 12.0
    """A longer dip is a trend in the stream's density."""
    gap_share: float = 2 / 3
    """A gap has less than this share of the density on both its sides..."""
    gap_chance: float = 0.05
    """...and chance would give an even stream one as deep less often than this."""
    end_margin_deg: float = 2.0
    """A stream is cut by the footprint if most of this length beyond an end was not surveyed."""
    side_widths: float = 2.5
    """Its width is cut if the survey ends within this many widths of the ridge..."""
    side_margin_deg: float = 0.35
    """...and this margin, which is the diagonal of the footprint's finest pixels..."""
    cut_share: float = 1 / 3
    """...beside this share of its members."""
    prior_share: float = 0.6
    """A value is little more than its prior if its error is over this share of the prior's spread."""
    second_mode_share: float = 0.1
    """A lesser mode is not flagged."""
    bound_share: float = 0.4
    """A value is at its bound if so many draws lie in the last step before it."""
    disagreeing_share: float = 1 / 3
    """Velocities contradict a fit if more of its likely members than this are outliers."""
    tension: float = 4.5
    """In ln p, as three sigmas are: two ways to the distance then disagree."""
    giants_mag: float = 3.0
    """Where the limit is brighter than this absolute magnitude, no subgiant parts distance from metallicity."""
    mass_error: float = 0.25
    """The share of a mass that the mass function leaves uncertain. Most of it is in stars too faint to see."""


PHOTOMETRY = PhotometryRules()
ORBIT = OrbitRules()
DESCRIBING = DescribingRules()
