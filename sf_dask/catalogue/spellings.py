"""The names that columns go by outside the Gaia archive, chiefly at VizieR and in astropy."""

# Each group is a list of choices, best first. A choice counts only if all its columns are there, so that no
# right ascension is paired with the declination of another epoch.
GROUPS: list[list[dict[str, str]]] = [
    [
        {"ra": "ra", "dec": "dec"},
        {"ra": "RA_ICRS", "dec": "DE_ICRS"},
        {"ra": "RAdeg", "dec": "DEdeg"},
        {"ra": "RAJ2000", "dec": "DEJ2000"},
        {"ra": "_RAJ2000", "dec": "_DEJ2000"},
        {"l": "l", "b": "b"},
        {"l": "GLON", "b": "GLAT"},
        {"l": "_Glon", "b": "_Glat"},
    ],
    [
        {"pmra": "pmra", "pmdec": "pmdec"},
        {"pmra": "pmRA", "pmdec": "pmDE"},
        {"pmra": "pm_ra_cosdec", "pmdec": "pm_dec"},
        {"pm_l_cosb": "pm_l_cosb", "pm_b": "pm_b"},
        {"pm_l_cosb": "pml_cosb", "pm_b": "pmb"},
        {"pm_l_cosb": "pmGLON", "pm_b": "pmGLAT"},
        {"pm_l_cosb": "pml", "pm_b": "pmb"},
    ],
    [
        {"pmra_error": "pmra_error", "pmdec_error": "pmdec_error"},
        {"pmra_error": "e_pmRA", "pmdec_error": "e_pmDE"},
        {"pmra_error": "pm_ra_cosdec_error", "pmdec_error": "pm_dec_error"},
        {"pm_l_error": "pm_l_error", "pm_b_error": "pm_b_error"},
        {"pm_l_error": "pm_l_cosb_error", "pm_b_error": "pm_b_error"},
        {"pm_l_error": "pml_error", "pm_b_error": "pmb_error"},
        {"pm_l_error": "e_pmGLON", "pm_b_error": "e_pmGLAT"},
    ],
    [{"pmra_pmdec_corr": name} for name in ("pmra_pmdec_corr", "pmRApmDEcor")],
    [{"pm_corr": name} for name in ("pm_corr", "pm_l_cosb_pm_b_corr", "pm_l_pm_b_corr", "pml_pmb_corr")],
    [{"source_id": name} for name in ("source_id", "Source", "GaiaDR3", "GaiaEDR3", "GaiaDR2")],
    [{"parallax": name} for name in ("parallax", "Plx")],
    [{"parallax_error": name} for name in ("parallax_error", "e_Plx")],
    [{"radial_velocity": name} for name in ("radial_velocity", "dr2_radial_velocity", "RV", "RVDR2")],
    [{"phot_g_mean_mag": name} for name in ("phot_g_mean_mag", "Gmag")],
    [{"bp_rp": "bp_rp"}],  # and so BP-RP, as hyphens count as underscores
    *(
        group
        for low, up in (("bp", "BP"), ("rp", "RP"))
        for group in (
            [{f"phot_{low}_mean_mag": name} for name in (f"phot_{low}_mean_mag", f"{up}mag")],
            [{f"phot_{low}_mean_flux_over_error": name} for name in (f"phot_{low}_mean_flux_over_error", f"RF{up}")]
            + [{f"phot_{low}_mean_mag_error": name} for name in (f"phot_{low}_mean_mag_error", f"e_{up}mag")],
        )
    ),
]
