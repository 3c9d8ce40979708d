"""The scheduler's side of the Survey page. It holds the last word of a few runs, and the browser draws it.

Dask has no public way to add a page to a running scheduler, so `install` uses its internals and may fail.
"""

import re
import time
from datetime import timedelta
from importlib.resources import files
from typing import Any

from tornado.locks import Condition
from tornado.web import RequestHandler

PAGE = "survey"
HANDLER = "sf_dask_survey"
FAREWELL_SECONDS = 2.0
"""The longest that a run waits for an open page to learn how it ended: its scheduler may close at once."""

_MOST_RUNS = 8
_HELD_SECONDS = 3.0  # a request waits so long for news. A hidden tab's timers would be too slow to ask in time.


class _Board:
    def __init__(self) -> None:
        self._views: dict[str, tuple[float, dict[str, Any]]] = {}  # by store, the run that began last at the end
        self._version, self._news, self._asking = 0, Condition(), Condition()
        self._pages: dict[str, tuple[float, int]] = {}  # when each last asked, and the version that it had

    async def receive(self, view: dict[str, Any]) -> None:
        key, views = view["key"], self._views
        if key in views and views[key][1]["run"] != view["run"]:
            del views[key]
        views[key] = time.monotonic(), view
        if len(views) > _MOST_RUNS:
            del views[min(views, key=lambda held: views[held][0])]
        version = self._version = self._version + 1
        self._news.notify_all()
        deadline = time.monotonic() + (FAREWELL_SECONDS if view["ending"] else 0)
        while (left := deadline - time.monotonic()) > 0 and any(
            had < version for _, had in self._open_pages().values()
        ):
            await self._asking.wait(timedelta(seconds=left))

    def _open_pages(self) -> dict[str, tuple[float, int]]:
        return {page: last for page, last in self._pages.items() if time.monotonic() - last[0] < 2 * _HELD_SECONDS}

    async def runs(self, page: str, had: str) -> dict[str, Any]:
        if had.isdecimal():
            self._pages = self._open_pages() | {page: (time.monotonic(), int(had))}
            self._asking.notify_all()
            if int(had) == self._version:
                await self._news.wait(timedelta(seconds=_HELD_SECONDS))
        runs = [view | {"age": time.monotonic() - heard} for heard, view in self._views.values()]
        return {"runs": runs, "version": self._version}


class _Answer(RequestHandler):
    def initialize(self, content: str | _Board, kind: str) -> None:
        self._content, self._kind = content, kind

    async def get(self) -> None:
        asked = (self.get_argument(name, "")[:18] for name in ("page", "had"))
        self.write(self._content if isinstance(self._content, str) else await self._content.runs(*asked))
        self.set_header("Content-Type", f"{self._kind}; charset=utf-8")
        self.set_header("Cache-Control", "no-store")


def _asset(name: str) -> str:
    return (files("sf_dask.cluster") / "page" / name).read_text(encoding="utf-8")


def install(dask_scheduler: Any) -> bool:
    """Add the page, once, to a scheduler that serves a dashboard. Returns whether it does."""
    if HANDLER in dask_scheduler.handlers:
        return True
    server = dask_scheduler.http_application
    bokeh = next((application for application in server.applications if hasattr(application, "app_paths")), None)
    if bokeh is None:
        return False
    from distributed.dashboard.components.scheduler import env
    from distributed.dashboard.scheduler import template_variables

    menu, board = template_variables(dask_scheduler), _Board()
    pages = [menu["pages"][0], PAGE, *menu["pages"][1:]]
    html, script = env.from_string(_asset("survey.html")).render(menu | {"pages": pages}), _asset("survey.js")
    answers = {
        PAGE: (html, "text/html"),
        f"{PAGE}.js": (script, "text/javascript"),
        f"{PAGE}.json": (board, "application/json"),
    }
    routes = [
        (re.escape(f"{bokeh.prefix}/{name}"), _Answer, {"content": content, "kind": kind})
        for name, (content, kind) in answers.items()
    ]
    server.add_handlers(".*", routes)
    menu["pages"][:] = pages  # Dask's own pages hold this very list
    dask_scheduler.handlers[HANDLER] = board.receive
    return True
