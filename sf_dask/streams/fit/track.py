"""An orbit as a line on the sky, and the point of it that is closest to each star."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sf_dask.dynamics.frames import MYR
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.leapfrog import integrate
from sf_dask.dynamics.sphere import dot, unit
from sf_dask.streams.rules import MODEL

MAX_ARC_DEG = 170.0  # each way
_STEP_DEG = 0.2
_MAX_STEP_MYR = 0.5


class Points(NamedTuple):
    """Points of an orbit, heliocentric."""

    arc: np.ndarray  # degrees along the sky from the orbit's anchor
    unit_vector: np.ndarray
    ahead: np.ndarray  # the way the track runs on the sky
    distance: np.ndarray
    velocity: np.ndarray

    @property
    def pole(self) -> np.ndarray:
        return np.cross(self.unit_vector, self.ahead)


class Track:
    """Several nearby orbits at the same times. The first sets how long they run."""

    def __init__(self, galaxy: Galaxy, states: np.ndarray, low_deg: float, high_deg: float) -> None:
        states, sun = np.atleast_2d(states), np.concatenate([galaxy.sun_position, galaxy.sun_velocity])
        rate = np.degrees(np.linalg.norm(states[0, 3:]) / np.linalg.norm(states[0, :3] - sun[:3])) * MYR
        step = min(_STEP_DEG / rate, _MAX_STEP_MYR)
        before, after = (self._side(galaxy, states, way * step, arc) for way, arc in ((-1, -low_deg), (1, high_deg)))
        self._states = np.concatenate([before[:, :0:-1], after], axis=1) - sun
        self.unit_vector = unit(self._states[..., :3])
        lengths = np.degrees(np.linalg.norm(np.diff(self.unit_vector[0], axis=0), axis=-1))
        self.arc = np.concatenate([[0], np.cumsum(lengths)]) - lengths[: before.shape[1] - 1].sum()

    @staticmethod
    def _side(galaxy: Galaxy, states: np.ndarray, step_myr: float, arc_deg: float) -> np.ndarray:
        arc_deg, most = float(np.clip(arc_deg, 1, MAX_ARC_DEG)), int(MODEL.longest_myr / abs(step_myr))
        n_steps = min(int(2 * arc_deg / _STEP_DEG), most)
        while True:
            offset = integrate(galaxy, states[:1], step_myr, n_steps)[0, :, :3] - galaxy.sun_position
            arc = np.degrees(np.cumsum(np.linalg.norm(np.diff(unit(offset), axis=0), axis=-1)))
            ended = (arc >= arc_deg) | (np.linalg.norm(offset[1:], axis=-1) < MODEL.nearest_kpc)
            if ended.any() or n_steps == most:
                return integrate(galaxy, states, step_myr, int(ended.argmax()) + 1 if ended.any() else n_steps)
            n_steps = min(3 * n_steps, most)

    def _on_segments(self, segments: np.ndarray, shares: np.ndarray, orbit: int) -> Points:
        start, end = self._states[orbit, segments], self._states[orbit, segments + 1]
        state = start + shares[:, None] * (end - start)
        arc = self.arc[segments] + shares * (self.arc[segments + 1] - self.arc[segments])
        unit_vector, ahead = (
            unit(state[:, :3]),
            self.unit_vector[orbit, segments + 1] - self.unit_vector[orbit, segments],
        )
        ahead = unit(ahead - unit_vector * dot(ahead, unit_vector)[:, None])
        return Points(arc, unit_vector, ahead, np.linalg.norm(state[:, :3], axis=-1), state[:, 3:])

    def at(self, arcs: np.ndarray) -> Points:
        place = np.interp(arcs, self.arc, np.arange(len(self.arc)))
        segments = np.minimum(place.astype(int), len(self.arc) - 2)
        return self._on_segments(segments, place - segments, 0)

    def nearest_segments(self, unit_vector: np.ndarray) -> np.ndarray:
        return KDTree(self.unit_vector[0, 1:] + self.unit_vector[0, :-1]).query(2 * unit_vector)[1]

    def closest(self, unit_vector: np.ndarray, segments: np.ndarray, orbit: int = 0) -> Points:
        """The point nearest each direction. Its segment is drawn out a little, to serve the other orbits too."""
        start = self.unit_vector[orbit, segments]
        chord = self.unit_vector[orbit, segments + 1] - start
        shares = dot(unit_vector - start, chord) / np.maximum(dot(chord, chord), 1e-30)
        return self._on_segments(segments, np.clip(shares, -3, 4), orbit)
