"""The plots of the report. Each draws on `ax`, or else on a new pyplot figure, and returns the axes.

A `stream` is a number or a name from `survey.streams`.
"""

from sf_dask.report.plots import cuts, sky_map, stream_cmd, stream_scores, stream_sky, stream_track

__all__ = ["cuts", "sky_map", "stream_cmd", "stream_scores", "stream_sky", "stream_track"]
