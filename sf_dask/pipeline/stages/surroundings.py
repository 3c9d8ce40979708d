"""The stars and the field against which a listed stream gets its final fit."""

from sf_dask.pipeline.context import Run
from sf_dask.pipeline.groups import LISTED_GROUPS, group_sources
from sf_dask.pipeline.stages.corridors import sources_of
from sf_dask.pipeline.stages.linking import LINKED
from sf_dask.streams.rivals import Rivals
from sf_dask.streams.sample import Sources


def surroundings_of(run: Run, stream: int, shares_fields: bool) -> tuple[Sources, Rivals]:
    """The survey with all other streams counted as field, and what those streams claim of its stars.

    A stream whose members were given has only those around it, and no other stream has a claim on them.
    """
    rivals = Rivals(LINKED.part(run.storage, "claims"), stream)
    if LISTED_GROUPS.exists(run.storage):
        return group_sources(run, int(LISTED_GROUPS.load(run.storage)[stream]))[1], rivals
    # The field model took a rich stream partly for field, and so doubts its members.
    sources = sources_of(run, LINKED.part(run.storage, "members"), is_whole=True, shares_fields=shares_fields)
    return sources.with_denser_field(rivals.log_density), rivals
