"""The faults that a user is told about in one plain message."""


class InputError(ValueError):
    """Bad input or settings. The message names the file or setting, the cause and the remedy."""


class RunError(RuntimeError):
    """A run that could not finish. What it did finish is kept, and the same command resumes it."""


class ClusterError(InputError):
    """Workers that cannot be used. The fault is not the search's, so what the run has done is kept."""


class StoreLostError(RunError):
    """The store was deleted, or taken by another run, while this one still worked on it."""
