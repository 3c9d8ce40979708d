import numpy as np
import pandas as pd
from fields import stream_at
from streams.surveys import PLACE, fit_from, sources_with

from sf_dask.streams.rules import VETTING
from sf_dask.streams.vetting import claimed_rows, clump_of, evidence_shares, is_thin


def test_a_stream_is_thin_and_claims_what_moves_with_it_whatever_its_colour():
    stream, reddened = stream_at(*PLACE, n_stars=80), stream_at(*PLACE, n_stars=20, length_deg=8, seed=1)
    fit = fit_from(sources_with(stream, reddened.assign(bp_rp=reddened.bp_rp + 0.4)))
    assert is_thin(fit) and clump_of(fit)[0] < VETTING.clump_share and np.isclose(evidence_shares(fit).sum(), 1)
    assert reddened.source_id.isin(fit.members).mean() < 0.3 and reddened.source_id.isin(claimed_rows(fit)).mean() > 0.8
    assert np.isin(claimed_rows(fit), pd.concat([stream, reddened]).source_id).mean() > 0.85


def test_a_cluster_is_a_clump_that_leaves_its_tails():
    cluster, tails = stream_at(*PLACE, n_stars=200, length_deg=0.2, width_pc=10), stream_at(*PLACE, n_stars=40, seed=1)
    share, rows = clump_of(fit_from(sources_with(cluster, tails)))
    assert share > VETTING.clump_share
    assert cluster.source_id.isin(rows).mean() > 0.95 and tails.source_id.isin(rows).mean() < 0.4


def test_a_round_body_is_not_thin():
    assert not is_thin(fit_from(sources_with(stream_at(*PLACE, n_stars=400, length_deg=1, width_pc=400))))
