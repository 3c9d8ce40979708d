"""A slow, plain reading of the equations in float64. It shares no code with the kernels.

It takes the settings, the force table, and the distance solutions that the filter kept.
"""

from itertools import product
from typing import NamedTuple

import healpy
import numpy as np
from scipy.optimize import minimize_scalar
from scipy.stats import kstest

K = 4.740470463533348  # km/s for each mas/yr at 1 kpc
MYR = 1 / 977.7922216807891  # in kpc / (km/s)
MAG_PER_LN = 5 / np.log(10)
ORBITAL_SHARE, VERTICAL_SHARE, APPROACH_SHARE, DISC_HEIGHT = 1.3, 6.0, 6.0, 0.1
END_ON_SHARE, MOST_END_ON = 0.04, 4.0
MAX_STEPS = 400


def norm(vectors):
    return np.sqrt((vectors**2).sum(axis=-1))


def dot(a, b):
    return (a * b).sum(axis=-1)


def basis(l, b):
    l, b = np.radians(l), np.radians(b)
    towards = np.stack([np.cos(b) * np.cos(l), np.cos(b) * np.sin(l), np.sin(b)], axis=-1)
    east = np.stack([-np.sin(l), np.cos(l), 0 * l], axis=-1)
    return towards, east, np.cross(towards, east)


def modulus(distance):
    return 5 * np.log10(distance) + 10


def acceleration(forces, position):
    x, y, z = position
    radius = np.hypot(x, y)
    u = 256 * np.sqrt(radius / (radius + 20))
    w = 255 + 256 * np.sign(z) * np.sqrt(abs(z) / (abs(z) + 20))
    i, j = int(u), int(w)
    weights = np.outer([i + 1 - u, u - i], [j + 1 - w, w - j])
    radial, vertical = np.einsum("ij,ijk->k", weights, forces[i : i + 2, j : j + 2].astype(float))
    softened = position @ position + 1
    return np.array([x * radial / softened, y * radial / softened, vertical / np.sqrt(softened)])


def step_rate(position, velocity, pull, offset):
    """Steps for each unit of time, were a step a whole radian."""
    distance, speed, radius = norm(offset), norm(velocity), np.sqrt(position @ position + 0.01)
    height = abs(position[2]) + DISC_HEIGHT
    across = norm(np.cross(velocity, offset)) / distance
    end_on = np.clip(END_ON_SHARE * speed**2 / (across**2 + 1e-3), 1, MOST_END_ON)
    return max(
        across / distance,
        speed / distance / APPROACH_SHARE,
        max(speed, np.sqrt(norm(pull) * radius)) / radius / ORBITAL_SHARE * np.sqrt(end_on),
        np.sqrt(velocity[2] ** 2 + 4 * abs(pull[2]) * height) / height / VERTICAL_SHARE,
    )


def time_share(share, distance_before, distance_after):
    """The share of a straight, uniform step at which a star has crossed this share of its chord."""
    return share * distance_before / (share * distance_before + (1 - share) * distance_after)


class Track(NamedTuple):
    offset: np.ndarray  # from the Sun
    velocity: np.ndarray  # relative to the Sun
    arc: np.ndarray


def follow(galaxy, config, offset, velocity, way):
    """Kick-drift-kick until the half-length, the time or a distance limit is reached."""
    tube, cuts = config.tube, config.cuts
    position, velocity = offset + galaxy.sun_position, velocity + galaxy.sun_velocity
    pull, arc, time_left, nodes = acceleration(galaxy.forces, position), 0.0, tube.max_time_myr * MYR, []
    while len(nodes) < MAX_STEPS:
        duration = min(np.radians(tube.step_deg) / step_rate(position, velocity, pull, offset), time_left)
        halfway = velocity + pull * way * duration / 2
        position = position + halfway * way * duration
        pull = acceleration(galaxy.forces, position)
        new_offset, new_velocity = position - galaxy.sun_position, halfway + pull * way * duration / 2
        chord = norm(new_offset / norm(new_offset) - offset / norm(offset))
        share = min((np.radians(tube.half_length_deg) - arc) / max(chord, 1e-300), 1)
        part = time_share(share, norm(offset), norm(new_offset))
        offset, velocity = offset + part * (new_offset - offset), velocity + part * (new_velocity - velocity)
        arc, time_left = arc + share * chord, time_left - duration
        nodes.append((offset, velocity - galaxy.sun_velocity, way * arc))
        if share < 1 or time_left <= 0 or not cuts.min_distance_kpc < norm(offset) < cuts.max_distance_kpc:
            break
    return nodes


def track(galaxy, config, l, b, orbit):
    """`orbit` is a distance, two Galactic proper motions and a radial velocity."""
    distance, pm_l, pm_b, radial_velocity = orbit
    towards, east, north = basis(l, b)
    start = distance * towards, K * distance * (pm_l * east + pm_b * north) + radial_velocity * towards
    past, future = (follow(galaxy, config, *start, way) for way in (-1, 1))
    return Track(*map(np.array, zip(*past[::-1], (*start, 0.0), *future, strict=True)))


def closest_points(path, towards):
    """Eq. 2: the orbit at its closest to each direction, and whether that is short of its ends."""
    distances = norm(path.offset)
    nodes = path.offset / distances[:, None]
    chords, offsets = np.diff(nodes, axis=0), towards[:, None] - nodes[:-1]
    shares = np.clip(dot(offsets, chords) / np.maximum(dot(chords, chords), 1e-300), 0, 1)
    k = norm(offsets - shares[..., None] * chords).argmin(axis=1)
    share = shares[np.arange(len(k)), k]
    part = time_share(share, distances[k], distances[k + 1])[:, None]
    closest = Track(
        path.offset[k] + part * (path.offset[k + 1] - path.offset[k]),
        path.velocity[k] + part * (path.velocity[k + 1] - path.velocity[k]),
        path.arc[k] + share * (path.arc[k + 1] - path.arc[k]),
    )
    return closest, (k + share > 0) & (k + share < len(chords))


def pm_covariance(stars):
    error_l, error_b = stars["pm_l_error"].astype(float), stars["pm_b_error"].astype(float)
    cross = stars["pm_corr"] * error_l * error_b
    return np.moveaxis(np.array([[error_l**2, cross], [cross, error_b**2]]), (0, 1), (-2, -1))


def likelihood_ratio(terms, length):
    """The greatest ln L(stream + field) / L(field) over the stream's stars a degree, and that density."""
    if np.exp(terms).sum() <= length:
        return 0.0, 0.0
    best = minimize_scalar(
        lambda log_density: np.exp(log_density) * length - np.logaddexp(0, terms + log_density).sum(),
        bounds=(-25, 12),
        method="bounded",
        options={"xatol": 1e-8},
    )
    return -best.fun, np.exp(best.x)


def log_p_uniform(values):
    """Floored, as in the search, where a lone star lies at the very end of its range."""
    return np.log(max(kstest(values, "uniform", method="exact").pvalue, 2 * 0.001 ** len(values)))


class Solutions(NamedTuple):
    """Without photometry, `dm`, `error` and `log_peak` are None."""

    star: np.ndarray
    dm: np.ndarray | None
    error: np.ndarray | None
    log_peak: np.ndarray | None  # of the SSP's visible stars, in colour and magnitude


class Oracle:
    def __init__(self, config, galaxy, stars, solutions, log_field, covered, luminosity):
        self.config, self.galaxy, self.stars, self.solutions = config, galaxy, stars, solutions
        self.log_field, self.covered, self.luminosity = log_field, covered, luminosity
        self.ratio = config.statistic == "ratio"
        self.reach_widths = config.tube.reach_widths or (3 if self.ratio else 1)
        self.rows = stars[solutions.star]
        self.axes = basis(self.rows["l"], self.rows["b"])

    def track(self, star, orbit):
        return track(self.galaxy, self.config, self.stars["l"][star], self.stars["b"][star], orbit)

    def misfit(self, rows, offset, velocity, scale=1.0):
        """Eq. 3 of solutions against points of an orbit: the term, its chi-squared and the angle."""
        stars, found, tube = self.rows[rows], self.solutions, self.config.tube
        towards, east, north = (axis[rows] for axis in self.axes)
        distance = norm(offset)
        width, dispersion = scale * tube.width_pc / 1000 / distance, np.sqrt(scale) * tube.dispersion_kms
        angle = norm(towards - offset / distance[:, None])
        pm = np.stack([stars["pm_l_cosb"], stars["pm_b"]], axis=-1)
        pm = pm - np.stack([dot(velocity, east), dot(velocity, north)], axis=-1) / (K * distance[:, None])
        covariance = pm_covariance(stars) + np.eye(2) * (dispersion / (K * distance))[:, None, None] ** 2
        sigma_rv = np.hypot(stars["radial_velocity_error"], dispersion)
        chi2 = (angle / width) ** 2 + dot(pm, np.linalg.solve(covariance, pm[..., None])[..., 0])
        chi2 += np.nan_to_num(((stars["parallax"] - 1 / distance) / stars["parallax_error"]) ** 2)
        chi2 += np.nan_to_num(((stars["radial_velocity"] - dot(velocity, towards)) / sigma_rv) ** 2)
        peak = -np.log(np.degrees(width) * np.sqrt(np.linalg.det(covariance)))
        if found.dm is not None:
            sigma_dm = np.hypot(found.error[rows], MAG_PER_LN * width)
            chi2 += ((found.dm[rows] - modulus(distance)) / sigma_dm) ** 2
            peak -= np.log(sigma_dm)
            if self.ratio:
                peak += found.log_peak[rows] + np.log(found.error[rows])
        if self.ratio:
            peak -= 1.5 * np.log(2 * np.pi) + np.nan_to_num(np.log(sigma_rv)) + self.log_field[found.star[rows]]
        else:
            peak -= self.config.score.floor
        return peak - chi2 / 2, chi2, angle

    def solution_terms(self, star, path, scale=1.0, margin=1.0):
        """Minus infinity outside the tube, whose edges are drawn in by `margin`, and for the star itself."""
        tube = self.config.tube
        closest, beside = closest_points(path, self.axes[0])
        term, chi2, angle = self.misfit(slice(None), closest.offset, closest.velocity, scale)
        reach = self.reach_widths * scale * tube.width_pc / 1000 / norm(closest.offset)
        inside = beside & (angle <= margin * np.minimum(reach, np.radians(tube.max_reach_deg)))
        inside &= (chi2 <= margin * tube.max_chi2) & (self.solutions.star != star)
        return np.where(inside, term, -np.inf)

    def star_terms(self, star, path, scale=1.0):
        terms = np.full(len(self.stars), -np.inf)
        counts = self.solution_terms(star, path) > (self.config.score.lowest_term if self.ratio else 0)
        np.maximum.at(terms, self.solutions.star, np.where(counts, self.solution_terms(star, path, scale), -np.inf))
        return terms

    def own_term(self, solution, path):
        start = [np.abs(path.arc).argmin()]
        term, chi2, _ = self.misfit([solution], path.offset[start], path.velocity[start])
        return -chi2[0] / 2 if self.ratio else max(term[0], 0)

    def equation_4(self, solution, orbit):
        star = self.solutions.star[solution]
        path = self.track(star, orbit)
        shift = np.log(self.config.score.search_density_per_deg) if self.ratio else 0
        return np.maximum(self.star_terms(star, path) + shift, 0).sum() + self.own_term(solution, path)

    def grid(self, star, distance):
        """The bound trial orbits of section 3.1.2."""
        trials, escape, row = self.config.trials, self.config.cuts.escape_speed_kms, self.stars[star]
        towards, east, north = basis(row["l"], row["b"])
        variances, axes = np.linalg.eigh(pm_covariance(row))
        step, measured = trials.velocity_step_kms, float(row["radial_velocity"])
        if np.isnan(measured):
            velocities = step * np.arange(-(escape // step), escape // step + 1)
            velocities -= self.galaxy.sun_velocity @ towards
        else:
            half = trials.span_sigma * float(row["radial_velocity_error"])
            velocities = measured + np.linspace(-half, half, 2 * int(np.ceil(half / step)) + 1)
        samples = np.linspace(-trials.span_sigma, trials.span_sigma, trials.pm_samples)
        for velocity, *sigmas in product(velocities, samples, samples):
            pm_l, pm_b = np.array([row["pm_l_cosb"], row["pm_b"]]) + axes @ (np.sqrt(variances) * sigmas)
            motion = K * distance * (pm_l * east + pm_b * north) + velocity * towards
            if norm(motion + self.galaxy.sun_velocity) < escape:
                yield distance, pm_l, pm_b, velocity

    def is_covered(self, points):
        return self.covered[healpy.vec2pix(healpy.npix2nside(len(self.covered)), *points.T, nest=True)]

    def coverage(self, path, nudge):
        """Arcs along the track, and the covered degrees before each. A covered flank counts half."""
        tube, distances = self.config.tube, norm(path.offset)
        nodes = path.offset / distances[:, None]
        k, quarter = np.divmod(np.arange(4 * len(nodes) - 4), 4)
        points = nodes[k] + ((quarter + 0.5) / 4)[:, None] * (nodes[k + 1] - nodes[k])
        points = points + nudge
        poles = np.cross(nodes[k], nodes[k + 1])
        flank = np.minimum(self.reach_widths * tube.width_pc / 2000 / distances[k], np.radians(tube.max_reach_deg))
        aside = poles * (flank / (norm(poles) + 1e-12))[:, None]
        flanked = self.is_covered(points + aside) | self.is_covered(points - aside)
        arcs = np.interp(np.arange(len(k) + 1) / 4, np.arange(len(nodes)), path.arc)
        weights = np.where(self.is_covered(points), 1, 0.5 * flanked)
        return arcs, np.concatenate([[0], np.cumsum(weights * np.degrees(np.diff(arcs)))])

    def brighter(self, absolute_mag):
        first, step, counts = self.luminosity
        return np.interp(absolute_mag, first + step * np.arange(len(counts)), counts)

    def judge(self, solution, orbit, nudge=0.0):
        """Eq. 5 and its terms. `nudge` moves only the points at which the footprint is looked up."""
        config, star = self.config, self.solutions.star[solution]
        path = self.track(star, orbit)
        arcs, lengths = self.coverage(path, nudge)
        start, field_chance = [np.abs(path.arc).argmin()], 0.0
        if self.ratio:
            gain, scale, members = 0.0, 1.0, np.zeros(0, int)
            for other_scale in 1.0, *config.tube.narrower:
                terms = self.star_terms(star, path, other_scale)
                other_gain, density = likelihood_ratio(terms, max(lengths[-1], 2))
                if other_gain > gain:
                    own = self.misfit([solution], path.offset[start], path.velocity[start], other_scale)[0][0]
                    field_chance = 1 / (1 + density * np.exp(own))
                    gain, scale, members = (
                        other_gain,
                        other_scale,
                        np.flatnonzero(density * np.exp(terms) > 1),
                    )
        else:
            terms = self.star_terms(star, path)
            gain, scale, members = np.maximum(terms, 0).sum(), 1.0, np.flatnonzero(terms > 0)
        closest, _ = closest_points(path, basis(self.stars["l"][members], self.stars["b"][members])[0])
        dm = modulus(np.append(norm(closest.offset), orbit[0]))
        magnitudes = self.stars["magnitude"][[*members, star]]
        result = {"kinematics": gain + self.own_term(solution, path), "luminosity": 0.0, "continuity": 0.0}
        result["membership"] = -max(gain - config.score.membership_above, 0) * field_chance
        if config.score.luminosity_test and config.photometry != "none":
            visible = np.maximum(self.brighter(config.mag_limit - dm), 1e-30)
            result["luminosity"] = log_p_uniform(self.brighter(magnitudes - dm) / visible)
        if config.score.continuity_test:
            places = np.interp(np.append(closest.arc, 0), arcs, lengths) / max(lengths[-1], 1e-12)
            result["continuity"] = log_p_uniform(places)
        return result | {
            "score": sum(result.values()),
            "n_members": len(members) + 1,
            "width_pc": scale * config.tube.width_pc,
            "length_deg": lengths[-1],
        }
