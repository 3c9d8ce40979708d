"""A TAP service: its limits, its login, and queries that outlast a busy or a broken connection."""

import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import pyvo
import requests
import urllib3
from pyvo.dal import DALAccessError, DALQueryError

from sf_dask.errors import InputError, RunError
from sf_dask.text import say, shortened
from sf_dask.version import __version__

ESA_ARCHIVE = "https://gea.esac.esa.int/tap-server/tap"

_MOST_ROWS = 500_000  # a sixth of what ESA allows without a login, and so well within its 90 minutes
_LONGEST_JOB_SECONDS = 90 * 60
_TIMEOUT_SECONDS = 30, 300  # to connect, and between two bytes
_PAUSES_SECONDS = 1, 2, 5, 15, 60, 180, 600
_LONGEST_PAUSE_SECONDS = 3600
_LONGEST_POLL_SECONDS = 15
_BUSY = 408, 429, 500, 502, 503, 504
_NO_SUCH_MODE = 404, 405, 501
_TIMED_OUT = re.compile(r"time[d ]*out|time limit|execution (time|duration)|too long", re.IGNORECASE)
_LOOPBACK = "127.0.0.1", "localhost", "::1"

T = TypeVar("T")


class QueryError(RunError):
    """The service has refused a query, or failed at it."""


class TooSlowError(QueryError):
    """A query has met the service's limit on time."""


class _BusyError(Exception):
    def __init__(self, response: requests.Response) -> None:
        super().__init__(f"it answers {response.status_code} {response.reason}")
        asked = response.headers.get("Retry-After", "")
        self.seconds = min(int(asked), _LONGEST_PAUSE_SECONDS) if asked.isdigit() else 0


class _Session(requests.Session):
    """Gives every request a timeout, and a password to the service's own host alone."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self.headers["User-Agent"] = f"sf-dask/{__version__} pyvo/{pyvo.__version__}"
        self._origin, self.password, self.has_answered = urlsplit(url)[:2], None, False

    def request(self, method: Any, url: Any, *arguments: Any, **options: Any) -> requests.Response:
        options |= {"timeout": _TIMEOUT_SECONDS, "auth": self.password if urlsplit(url)[:2] == self._origin else None}
        response = super().request(method, url, *arguments, **options)
        self.has_answered = True
        if response.status_code in (401, 403):
            raise InputError(f"it refuses us ({response.status_code}). Check --user and the password.")
        if response.status_code in _BUSY and not _complaint_in(response):
            raise _BusyError(response)
        return response


def _complaint_in(response: requests.Response) -> str:
    found = re.search(r"""value=["']ERROR["'][^>]*>(?:\s*<!\[CDATA\[)?([^<]*)""", response.text[:10_000])
    return " ".join(found[1].removesuffix("]]>").split()) or "no cause is given" if found else ""


def _query_error(complaint: str) -> QueryError:
    kind = TooSlowError if _TIMED_OUT.search(complaint) else QueryError
    return kind(shortened(" ".join(complaint.split()), 300))


def _save(response: requests.Response, path: Path) -> None:
    with response, path.open("wb") as file:
        if not response.ok:
            raise _query_error(_complaint_in(response) or f"it answers {response.status_code} {response.reason}")
        for block in response.iter_content(2**20):
            file.write(block)


class Service:
    """`name` is its address without any password."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url.strip().rstrip("/").removesuffix("/sync").removesuffix("/async"))
        except ValueError:
            parts = urlsplit("")
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise InputError(f"--service must be the address of a TAP service, such as {ESA_ARCHIVE}.")
        if parts.password:
            raise InputError(
                "--service holds a password, which others could see. Give --user, and you are asked for it."
            )
        self.name = parts.geturl()
        self._session, self._is_async = _Session(self.name), True
        self._tap = pyvo.dal.TAPService(self.name, session=self._session)

    @contextmanager
    def logged_in(self, user: str | None, password: str | None) -> Iterator[None]:
        """ESA's archive gives a cookie for a form, and other services take a password with each request."""
        address, base = urlsplit(self.name), self.name.rpartition("/")[0]
        if user and address.scheme != "https" and address.hostname not in _LOOPBACK:
            raise InputError("a password would travel unencrypted. Give its https address, or leave out --user.")
        has_form = bool(user) and base.endswith("/tap-server")
        with self._session:
            if has_form:
                form = {"username": user, "password": password}
                if not self.patiently(lambda: self._session.post(f"{base}/login", form, allow_redirects=False)).ok:
                    raise InputError("it refuses the login. Check --user and the password.")
            elif user:
                self._session.password = user.encode(), (password or "").encode()  # type: ignore[assignment]
            try:
                yield
            finally:
                if has_form:
                    with suppress(Exception):  # the cookie expires by itself
                        self._session.post(f"{base}/logout")

    def patiently(self, attempt: Callable[[], T]) -> T:
        """Try again, ever more slowly, while the service is busy or the connection breaks."""
        for pause in *_PAUSES_SECONDS, None:
            try:
                with warnings.catch_warnings(action="ignore"):  # of flaws in the service's XML
                    return attempt()
            except (
                _BusyError,
                DALAccessError,
                requests.RequestException,
                urllib3.exceptions.HTTPError,
                EOFError,
            ) as error:
                cause = shortened(" ".join(str(error).split()), 160)
                if not self._session.has_answered and pause != _PAUSES_SECONDS[0]:
                    raise InputError(f"it cannot be reached ({cause}). Check --service and the network.") from None
                if pause is None:
                    raise RunError(f"{self.name} keeps failing ({cause}). The same command resumes later.") from None
                pause = max(pause, getattr(error, "seconds", 0))
                say(f"{self.name} is busy or cut off ({cause}). Trying again in {pause} s.")
                time.sleep(pause)
        raise AssertionError

    def most_rows(self) -> int:
        """That one query may ask for, by the limits that the service declares."""

        def declared() -> int:
            with suppress(DALAccessError, ValueError, TypeError):
                return int(self._tap.hardlimit)
            return _MOST_ROWS

        return min(self.patiently(declared), _MOST_ROWS)

    def ask(self, query: str, most_rows: int, path: Path) -> None:
        """Save the VOTable of a quick query."""
        _save(self._tap.create_query(query, maxrec=most_rows).submit(), path)

    def ask_as_job(self, query: str, most_rows: int, path: Path) -> None:
        """Save that of a long query, which waits in the service's queue. The job is deleted however it ends."""
        if not self._is_async:
            return self.ask(query, most_rows, path)
        created = self._tap.create_query(query, mode="async", maxrec=most_rows).submit()
        if created.status_code in _NO_SUCH_MODE:
            self._is_async = False
            return self.ask(query, most_rows, path)
        if not created.ok:
            raise _query_error(_complaint_in(created) or f"it answers {created.status_code} {created.reason}")
        try:
            job = pyvo.dal.AsyncTAPJob(created.url, session=self._session)
            self._wait(job.run())
            _save(self._session.get(job.result_uri or f"{created.url}/results/result", stream=True), path)
        except ValueError as error:  # astropy's, for a description of the job that is cut short
            raise error if isinstance(error, InputError) else EOFError(str(error)) from None
        finally:
            with suppress(Exception):  # the service removes old jobs by itself
                self._session.delete(created.url, allow_redirects=False)

    def _wait(self, job: Any) -> None:
        pause, executing = 0.1, 0.0
        while (phase := self.patiently(lambda: job.phase)) not in ("COMPLETED", "ERROR", "ABORTED"):
            time.sleep(pause := min(1.3 * pause, _LONGEST_POLL_SECONDS))
            if (executing := executing + pause * (phase == "EXECUTING")) > _LONGEST_JOB_SECONDS:
                raise TooSlowError("it took too long")
        try:
            job.raise_if_error()
        except (DALQueryError, AttributeError) as error:
            raise (TooSlowError("it was aborted") if phase == "ABORTED" else _query_error(str(error))) from None
