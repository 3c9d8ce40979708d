"""The thresholds by which clusters and dwarf galaxies are found and masked, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ScanRules:
    """Which cells of place and motion start the fit of a clump."""

    reach_deg: float = 3.0
    """How far around a tile stars are read. A larger body is masked only from a list."""
    widest_cell_deg: float = 1.4
    """Cells halve from this size, which suits the nearest dwarfs..."""
    n_cell_sizes: int = 7
    """...down to that of a distant globular cluster."""
    cell_motions: tuple[float, ...] = (1.2, 4.0)
    """The cells' widths in mas/yr, for well and for badly measured stars."""
    seed_stars: int = 6
    """Fewer stars in a cell cannot be fitted."""
    seed_chance: float = 1e-5
    """The greatest p-value of a cell against its neighbours. A tile has about that many full cells."""
    seed_contrast: float = 1.2
    """A cell must also be this much fuller, or the slopes of a rich field would pass."""
    seed_sigma: float = 3.0
    """And fuller by this many errors than its third fullest neighbour: two may hold tails."""


@dataclass(frozen=True)
class ClumpRules:
    """The fit of a Plummer sphere to a clump."""

    comoving_chi2: float = 9.0
    """Stars within this of the clump's motion move with it: 99% of its members."""
    least_half_radius_deg: float = 0.003
    """So that a fit cannot close on one star."""
    most_half_radius_deg: float = 1.0
    """A wider clump does not end within the stars that were read."""
    least_spread: float = 0.05
    """In mas/yr. Gaia's systematic errors are about this large."""
    most_spread: float = 1.2
    """In mas/yr. Omega Cen has about half of it."""
    window_half_radii: float = 6.0
    """The fit sees this far, so that the field around is measured too."""
    most_stars: int = 16_000
    """A fuller window is thinned. A clump of the least contrast that starts a fit still shows among so many."""
    rounds: int = 8
    """How often the window may follow the clump."""
    steps: int = 8
    """Steps of expectation-maximisation in each window."""
    settled_share: float = 2e-3
    """A fit ends once it moves by less than this share of its size."""
    joined_width: float = 0.2
    """Fits this alike, in the logarithms of size and spread, have slid to one place."""
    least_log_likelihood: float = 8.0
    """Over the field alone. It is far below that of any clump that will be kept."""


@dataclass(frozen=True)
class BodyRules:
    """What makes a clump a round, isolated body, and not a stretch of a stream or of the field."""

    core_half_radii: float = 1.5
    """The core, which is judged, holds 70% of a Plummer sphere."""
    most_core_deg: float = 0.8
    """A larger core leaves no room for its field."""
    field_radii: tuple[float, ...] = (2.0, 6.0)
    """The ring of field, in core radii."""
    slope_half_radius_deg: float = 0.7
    """A wider clump that is no body is a slope of the field."""
    least_stars: int = 10
    """Fewer stars above the field cannot be told from a lump of a stream."""
    field_sigma: float = 5.5
    """The core over the field, so that chance gives none in the whole sky."""
    most_elongation: float = 0.45
    """(a - b) / (a + b). Flattened dwarfs stay below it, and stretches of streams do not."""
    edge_elongation: float = 0.15
    """Where the long axis leaves the survey, a stream may go on unseen."""
    arm_radii: tuple[float, ...] = (1.5, 4.5)
    """Where arms are looked for, in core radii."""
    least_arm_coverage: float = 0.25
    """An arm with less of its area in the footprint is not judged."""
    arm_sigma: float = 3.0
    """The core must stand this surely above its fullest arm."""
    arm_contrast: float = 3.0
    """And by this factor above a real arm, as real streams are lumpy."""
    stream_gradient: tuple[float, ...] = (0.1, 0.03)
    """How fast a stream's motion changes: in mas/yr a degree, and as a share of the motion."""
    least_half_radii: float = 3.0
    """The least radius of the mask, which holds 90% of a Plummer sphere."""
    ring_ratio: float = 1.4
    """The mask grows by rings of this ratio of radii..."""
    ring_sigma: float = 1.5
    """...while a ring is this surely denser than the sky beyond..."""
    ring_excess: float = 0.2
    """...and by this share."""


@dataclass(frozen=True)
class MaskRules:
    """The sizes and motions that stand in where a list of objects gives none."""

    chi2: float = 16.0
    """A star within this of an object's motion is masked. That misses 1 member in 3,000."""
    half_radii: float = 5.0
    """The radius, which holds 96% of a Plummer sphere."""
    dense_half_radii: float = 10.0
    """A dense cluster's tidal radius lies much further out..."""
    dense_kpc: float = 0.01
    """...if its half-light radius is below this."""
    huge_deg: float = 2.0
    """A larger mask hides so much other sky that it needs a motion or a stated radius..."""
    huge_half_radii: float = 4.0
    """...and is cut to this many half-light radii of a circle of the body's area."""
    usual_dispersion_kms: float = 10.0
    """That of a rich cluster or a dwarf."""
    usual_spread: float = 0.3
    """In mas/yr: the same dispersion at 7 kpc, for an object with no distance."""


SCAN = ScanRules()
CLUMP = ClumpRules()
BODY = BodyRules()
MASK = MaskRules()
