"""Sixteen float32 values side by side, as a numba type that compiles to vector instructions."""
