"""The record of one clean, dereddened star."""

import numpy as np

STAR = np.dtype(
    [
        ("source_id", "i8"),  # negative where the catalogue has none
        ("ra", "f8"),  # deg, like the next three
        ("dec", "f8"),
        ("l", "f8"),
        ("b", "f8"),
        ("pm_l_cosb", "f4"),  # mas/yr, like the next three
        ("pm_b", "f4"),
        ("pm_l_error", "f4"),
        ("pm_b_error", "f4"),
        ("pm_corr", "f4"),
        ("parallax", "f4"),  # mas, zero point removed; NaN with its error where the star has none
        ("parallax_error", "f4"),
        ("radial_velocity", "f4"),  # km/s; NaN with its error where the star has none
        ("radial_velocity_error", "f4"),
        ("magnitude", "f4"),  # dereddened, like the colour
        ("colour", "f4"),
        ("colour_error", "f4"),  # of the measurement alone
        ("ebv", "f4"),  # what the dereddening took, on SFD's scale
    ]
)
