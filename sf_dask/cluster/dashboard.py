"""The scheduler's side of the Survey page. It holds the last word of a few runs, and the browser draws it.

Dask has no public way to add a page to a running scheduler, so `install` uses its internals and may fail.
"""

import re
import time
from importlib.resources import files
from typing import Any

from tornado.web import RequestHandler

PAGE = "survey"
HANDLER = "sf_dask_survey"
_MOST_RUNS = 8


class _Board:
    def __init__(self) -> None:
        self._views: dict[str, tuple[float, dict[str, Any]]] = {}  # by store, the run that began last at the end

    def receive(self, view: dict[str, Any]) -> None:
        key, views = view["key"], self._views
        if key in views and views[key][1]["run"] != view["run"]:
            del views[key]
        views[key] = time.monotonic(), view
        if len(views) > _MOST_RUNS:
            del views[min(views, key=lambda held: views[held][0])]

    def runs(self) -> dict[str, Any]:
        return {"runs": [view | {"age": time.monotonic() - heard} for heard, view in self._views.values()]}


class _Answer(RequestHandler):
    def initialize(self, content: Any, kind: str) -> None:
        self._content, self._kind = content, kind

    def get(self) -> None:
        self.write(self._content())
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
        PAGE: (lambda: html, "text/html"),
        f"{PAGE}.js": (lambda: script, "text/javascript"),
        f"{PAGE}.json": (board.runs, "application/json"),
    }
    routes = [
        (re.escape(f"{bokeh.prefix}/{name}"), _Answer, {"content": content, "kind": kind})
        for name, (content, kind) in answers.items()
    ]
    server.add_handlers(".*", routes)
    menu["pages"][:] = pages  # Dask's own pages hold this very list
    dask_scheduler.handlers[HANDLER] = board.receive
    return True
