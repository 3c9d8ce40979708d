"""Potentials, frames, orbits and their properties, in kpc, km/s and time units of kpc/(km/s)."""
