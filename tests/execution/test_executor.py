import gc
import logging
import time

import pytest

from sf_dask.execution.executor import Executor


def test_a_fetch_that_is_given_up_logs_no_traceback(client, caplog):
    """As when a result dies with its worker, or Ctrl-C comes while we wait for it."""
    Executor(client, "token")
    never = client.submit(int, resources={"absent": 1})
    with pytest.raises(TimeoutError):
        client.sync(lambda: client.gather(never, asynchronous=True), callback_timeout=0.2)
    time.sleep(0.2)
    never.cancel()
    time.sleep(0.2)
    gc.collect()
    logging.getLogger("asyncio").error("A real fault", exc_info=ValueError())
    assert [record.getMessage() for record in caplog.records if record.name == "asyncio"] == ["A real fault"]
