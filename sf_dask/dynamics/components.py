"""The discs and spheroids of a mass model (Dehnen & Binney 1998), in kpc and solar masses."""

from typing import NamedTuple

import numpy as np

from sf_dask.dynamics.frames import Array


class Disc(NamedTuple):
    """A density Sigma(R) h(z). It has an analytic part, 4 pi G Sigma(r) H(z) with H'' = h, and a rest."""

    surface_density: float
    scale_length: float
    scale_height: float
    """Positive: exponential. Negative: isothermal. Zero: razor thin."""
    hole_radius: float
    ripple: float

    def radial(self, radius: Array) -> tuple[Array, Array, Array]:
        """Sigma and its first two derivatives."""
        x, hole = radius / self.scale_length, self.hole_radius / radius
        sigma = self.surface_density * np.exp(self.ripple * np.cos(x) - hole - x)
        slope = hole / radius - (1 + self.ripple * np.sin(x)) / self.scale_length
        bend = -2 * hole / radius**2 - self.ripple * np.cos(x) / self.scale_length**2
        return sigma, sigma * slope, sigma * (slope**2 + bend)

    def vertical(self, z: Array) -> tuple[Array, Array, Array]:
        """H, H' and h. A razor-thin disc's h counts as zero: in the plane the rest has no share of it."""
        height = abs(self.scale_height)
        if height == 0:
            return np.abs(z) / 2, np.sign(z) / 2, np.zeros_like(z)
        x = np.abs(z) / height
        fall = np.exp(-x)
        if self.scale_height > 0:
            return height / 2 * (np.expm1(-x) + x), -np.sign(z) * np.expm1(-x) / 2, fall / (2 * height)
        log_cosh = x / 2 + np.log1p(np.expm1(-x) / 2)
        return height * log_cosh, np.tanh(z / (2 * height)) / 2, fall / (height * (1 + fall) ** 2)

    def analytic_part(self, radius: Array, z: Array) -> Array:
        """Sigma(r) H(z) and its derivatives in R and z, stacked."""
        r = np.hypot(radius, z)
        sigma, slope, _ = self.radial(r)
        shape, shape_slope, _ = self.vertical(z)
        outward = slope * shape / r
        return np.stack([sigma * shape, outward * radius, outward * z + sigma * shape_slope])

    def residual_density(self, radius: Array, z: Array) -> Array:
        """The density less that of the analytic part. It is not thin, so few multipoles describe it."""
        r = np.hypot(radius, z)
        sigma, slope, bend = self.radial(r)
        shape, shape_slope, profile = self.vertical(z)
        off_plane = (self.radial(radius)[0] - sigma) * profile
        return off_plane - bend * shape - 2 * slope / r * (shape + z * shape_slope)


class Spheroid(NamedTuple):
    """A double power law on spheroidal shells, with a Gaussian cut-off unless `cut_radius` is zero."""

    density_scale: float
    flattening: float
    inner_slope: float
    outer_slope: float
    scale_radius: float
    cut_radius: float

    def density(self, radius: Array, z: Array) -> Array:
        m = np.hypot(radius, z / self.flattening)
        x = m / self.scale_radius
        log_shape = (self.inner_slope - self.outer_slope) * np.log1p(x) - self.inner_slope * np.log(x)
        cut = (m / self.cut_radius) ** 2 if self.cut_radius else 0.0
        return self.density_scale * np.exp(log_shape - cut)


class MassModel(NamedTuple):
    discs: tuple[Disc, ...]
    spheroids: tuple[Spheroid, ...]

    def residual_density(self, radius: Array, z: Array) -> Array:
        """All that the discs' analytic parts leave to the multipoles."""
        parts = [disc.residual_density(radius, z) for disc in self.discs]
        return np.sum(parts + [spheroid.density(radius, z) for spheroid in self.spheroids], axis=0)
