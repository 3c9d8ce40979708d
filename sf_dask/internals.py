"""The one guard around every use of a library's undocumented parts, which any release of it may change.

Such a use may only make a run quicker or easier to watch. docs/limits.md lists them, with what is lost without each.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

_reported: set[str] = set()


@contextmanager
def or_else(loss: str) -> Iterator[None]:
    """Skip the rest of the block if it fails, and warn once of the `loss`. The fallback follows the block.

    An `OSError` passes through, as it comes from the machine or the network and not from a change in the library.
    """
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        if loss not in _reported:
            _reported.add(loss)
            # Not by `text.say`: the kernels import this module, and would be compiled anew after each edit of that one.
            print(f"Warning: {loss}, as a library has changed ({error!r}). The run goes on.", file=sys.stderr)
