"""The stars and the field against which a listed stream gets its final fit."""

from sf_dask.pipeline.context import Run
from sf_dask.pipeline.stages.corridors import sources_of
from sf_dask.pipeline.stages.linking import LINKED
from sf_dask.streams.rivals import Rivals
from sf_dask.streams.sample import Sources


def surroundings_of(run: Run, stream: int, shares_fields: bool) -> tuple[Sources, Rivals]:
    """The survey with all other streams counted as field, and what those streams claim of its stars."""
    # The field model took a rich stream partly for field, and so doubts its members.
    sources = sources_of(run, LINKED.part(run.storage, "members"), is_whole=True, shares_fields=shares_fields)
    rivals = Rivals(LINKED.part(run.storage, "claims"), stream)
    return sources.with_denser_field(rivals.log_density), rivals
