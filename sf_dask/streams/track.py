"""An orbit as a line on the sky, and the point of it that is closest to each star."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sf_dask.dynamics.frames import MYR
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.leapfrog import integrate

MAX_ARC_DEG = 170.0  # each way
_STEP_DEG = 0.2
_MAX_STEP_MYR = 0.5
_MAX_TIME_MYR = 500.0
_NEAREST_KPC = 1.0


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", a, b)


class Points(NamedTuple):
    """Points of an orbit, heliocentric."""

    arc: np.ndarray  # degrees along the sky from the orbit's anchor
    seen: np.ndarray
    ahead: np.ndarray  # the way the track runs on the sky
    distance: np.ndarray
    velocity: np.ndarray

    @property
    def pole(self) -> np.ndarray:
        return np.cross(self.seen, self.ahead)


class Track:
    """Several nearby orbits at the same times. The first sets how long they run."""

    def __init__(self, galaxy: Galaxy, states: np.ndarray, low_deg: float, high_deg: float) -> None:
        states, sun = np.atleast_2d(states), np.concatenate([galaxy.sun_position, galaxy.sun_velocity])
        rate = np.degrees(np.linalg.norm(states[0, 3:]) / np.linalg.norm(states[0, :3] - sun[:3])) * MYR
        step = min(_STEP_DEG / rate, _MAX_STEP_MYR)
        before, after = (self._side(galaxy, states, way * step, arc) for way, arc in ((-1, -low_deg), (1, high_deg)))
        self._states = np.concatenate([before[:, :0:-1], after], axis=1) - sun
        self.seen = unit(self._states[..., :3])
        lengths = np.degrees(np.linalg.norm(np.diff(self.seen[0], axis=0), axis=-1))
        self.arc = np.concatenate([[0], np.cumsum(lengths)]) - lengths[: before.shape[1] - 1].sum()

    @staticmethod
    def _side(galaxy: Galaxy, states: np.ndarray, step_myr: float, arc_deg: float) -> np.ndarray:
        arc_deg, most = float(np.clip(arc_deg, 1, MAX_ARC_DEG)), int(_MAX_TIME_MYR / abs(step_myr))
        n_steps = min(int(2 * arc_deg / _STEP_DEG), most)
        while True:
            offset = integrate(galaxy, states[:1], step_myr, n_steps)[0, :, :3] - galaxy.sun_position
            arc = np.degrees(np.cumsum(np.linalg.norm(np.diff(unit(offset), axis=0), axis=-1)))
            ended = (arc >= arc_deg) | (np.linalg.norm(offset[1:], axis=-1) < _NEAREST_KPC)
            if ended.any() or n_steps == most:
                return integrate(galaxy, states, step_myr, int(ended.argmax()) + 1 if ended.any() else n_steps)
            n_steps = min(3 * n_steps, most)

    def _on_segments(self, segments: np.ndarray, shares: np.ndarray, orbit: int) -> Points:
        start, end = self._states[orbit, segments], self._states[orbit, segments + 1]
        state = start + shares[:, None] * (end - start)
        arc = self.arc[segments] + shares * (self.arc[segments + 1] - self.arc[segments])
        seen, ahead = unit(state[:, :3]), self.seen[orbit, segments + 1] - self.seen[orbit, segments]
        ahead = unit(ahead - seen * dot(ahead, seen)[:, None])
        return Points(arc, seen, ahead, np.linalg.norm(state[:, :3], axis=-1), state[:, 3:])

    def at(self, arcs: np.ndarray) -> Points:
        place = np.interp(arcs, self.arc, np.arange(len(self.arc)))
        segments = np.minimum(place.astype(int), len(self.arc) - 2)
        return self._on_segments(segments, place - segments, 0)

    def nearest_segments(self, seen: np.ndarray) -> np.ndarray:
        return KDTree(self.seen[0, 1:] + self.seen[0, :-1]).query(2 * seen)[1]

    def closest(self, seen: np.ndarray, segments: np.ndarray, orbit: int = 0) -> Points:
        """A segment is drawn out a little, so that it also serves the orbits beside the first."""
        start = self.seen[orbit, segments]
        chord = self.seen[orbit, segments + 1] - start
        shares = dot(seen - start, chord) / np.maximum(dot(chord, chord), 1e-30)
        return self._on_segments(segments, np.clip(shares, -3, 4), orbit)
