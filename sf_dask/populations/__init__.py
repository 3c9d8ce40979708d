"""Simple stellar populations: isochrones, photometric distances and luminosity functions."""
