"""A TAP service: its limits, its login, its jobs, and what its complaints mean."""

import html
import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit
from xml.etree import ElementTree

import pyvo
import requests
import urllib3
from pyvo.dal import DALAccessError, DALQueryError

from sf_dask.download.patience import BusyError, FullError, Patience, TooSlowError
from sf_dask.errors import InputError, RunError
from sf_dask.files import BUSY_STATUSES
from sf_dask.text import shortened
from sf_dask.version import __version__

ESA_ARCHIVE = "https://gea.esac.esa.int/tap-server/tap"


class Limits(NamedTuple):
    """What one job may take."""

    rows: int
    seconds: float


_OWN_LIMITS = Limits(500_000, 90 * 60)  # more rows would fill our memory, and lose more when a connection breaks
_ESA_ANONYMOUS = Limits(50_000, 60)  # since October 2026, whatever it declares
_JOBS, _ESA_ANONYMOUS_JOBS = 4, 2  # at once. TAP cannot declare this, and ESA's anonymous users share one queue.
_BYTES_A_ROW = 400
_TIMEOUT_SECONDS = 30, 300  # to connect, and between two bytes
_LONGEST_POLL_SECONDS = 15
_NO_SUCH_MODE = 404, 405, 501
_TIMED_OUT = re.compile(r"time[d ]*out|time limit|execution (time|duration)|t(akes|ook) too long", re.IGNORECASE)
_FULL = re.compile(
    r"too many (\w+ )?(jobs|requests|queries|connections|clients)|queue.{0,20}full|overload|\bbusy\b|try again later"
    r"|maximum number of (\w+ ){0,2}(jobs|queries)|temporarily|maintenance",
    re.IGNORECASE,
)
_BROKEN = DALAccessError, requests.RequestException, urllib3.exceptions.HTTPError, EOFError
_LOOPBACK = "127.0.0.1", "localhost", "::1"

T = TypeVar("T")


class QueryError(RunError):
    """The service has refused a query, or failed at it."""


def error_for(complaint: str) -> QueryError | BusyError:
    """Tell from a service's words whether it ran out of time, is busy, or finds fault with the query."""
    if _TIMED_OUT.search(complaint):
        return TooSlowError(complaint)
    return FullError(complaint) if _FULL.search(complaint) else QueryError(shortened(" ".join(complaint.split()), 400))


def _complaint_in(text: str) -> str | None:
    """The message of a VOTable that reports an error."""
    found = re.search(r"""value=["']ERROR["'][^>]*>\s*(?:<!\[CDATA\[(.*?)]]>|([^<]*))""", text, re.DOTALL)
    return html.unescape(found[1] or found[2] or "no cause is given") if found else None


def _message_of(response: requests.Response) -> str:
    """The service's own words, from a VOTable, a web page, JSON or plain text."""
    text = response.content[:20_000].decode(errors="replace")
    bare = re.sub(r"<(style|script)\b.*?</\1>|<!\[CDATA\[|]]>|<[^>]*>", " ", text, flags=re.DOTALL | re.IGNORECASE)
    words = " ".join((_complaint_in(text) or html.unescape(bare)).split())
    return "".join(filter(str.isprintable, words))


def _answer_of(response: requests.Response) -> str:
    return f"it answers {response.status_code} {response.reason}: {_message_of(response)}".removesuffix(": ")


def _seconds_asked(response: requests.Response) -> float:
    """Retry-After holds a number of seconds or a date."""
    asked = response.headers.get("Retry-After", "").strip()
    with suppress(ValueError):
        return int(asked) if asked.isdigit() else round(parsedate_to_datetime(asked).timestamp() - time.time())
    return 0


def _raise_if_busy(response: requests.Response) -> None:
    if (status := response.status_code) not in BUSY_STATUSES:
        return
    answer = _answer_of(response)
    if status == 500 and _complaint_in(response.text[:20_000]) and isinstance(error_for(answer), QueryError):
        return  # some services answer a faulty query so
    is_slow = status in (408, 504) or (status == 500 and _TIMED_OUT.search(answer))
    raise (TooSlowError if is_slow else FullError)(answer, _seconds_asked(response))


def _is_job(response: requests.Response) -> bool:
    return bool(response.history) and "/async/" in response.url.rstrip("/")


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
        # A job that was made must reach its maker, to be run and deleted, even if its page cannot be shown yet.
        if not (url.endswith("/async") and _is_job(response)):
            _raise_if_busy(response)
        return response


def _declared(capabilities: bytes) -> Limits:
    """The limits on jobs in a service's capabilities, and our own where it declares none or larger ones."""
    rows, seconds = _OWN_LIMITS
    with suppress(ElementTree.ParseError, ValueError):
        root = ElementTree.fromstring(capabilities.strip())
        for limit in root.iterfind(".//{*}outputLimit"):
            if limit.get("forMode") != "sync" and (hard := limit.find("{*}hard")) is not None:
                count = int(hard.text or 0) // (_BYTES_A_ROW if hard.get("unit") == "byte" else 1)
                rows = min(rows, count) if count > 0 else rows
        for limit in root.iterfind(".//{*}executionDuration"):
            usual = float(limit.findtext("{*}default") or limit.findtext("{*}hard") or 0)
            seconds = min(seconds, usual) if usual > 0 and limit.get("forMode") != "sync" else seconds
    return Limits(rows, seconds)


class Service:
    """`name` is its address without any password."""

    def __init__(self, url: str, user: str | None = None, jobs: int | None = None) -> None:
        try:
            parts = urlsplit(url.strip().rstrip("/").removesuffix("/sync").removesuffix("/async"))
        except ValueError:
            parts = urlsplit("")
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise InputError(
                f"--service must be the address of a TAP service, such as {ESA_ARCHIVE}. "
                "For a HATS catalogue, give --hats."
            )
        if parts.password:
            raise InputError(
                "--service holds a password, which others could see. Give --user, and you are asked for it."
            )
        self.name, self.user = parts.geturl(), user
        self._base = self.name.rpartition("/")[0]
        self._is_esa = self._base.endswith("/tap-server")
        self.patience = Patience(self.name, jobs or (_ESA_ANONYMOUS_JOBS if self._is_esa and not user else _JOBS))
        self._session, self._is_async, self._failures = _Session(self.name), True, 0
        self._tap = pyvo.dal.TAPService(self.name, session=self._session)

    @contextmanager
    def logged_in(self, password: str | None) -> Iterator[None]:
        """ESA's archive gives a cookie for a form, and other services take a password with each request."""
        address, user = urlsplit(self.name), self.user
        if user and address.scheme != "https" and address.hostname not in _LOOPBACK:
            raise InputError("a password would travel unencrypted. Give its https address, or leave out --user.")
        has_form = bool(user) and self._is_esa
        with self._session, warnings.catch_warnings(action="ignore"):  # of flaws in the service's XML
            if has_form:
                form = {"username": user, "password": password}
                if not self.insist(lambda: self._session.post(f"{self._base}/login", form, allow_redirects=False)).ok:
                    raise InputError("it refuses the login. Check --user and the password.")
            elif user:
                self._session.password = user.encode(), (password or "").encode()  # type: ignore[assignment]
            try:
                yield
            finally:
                if has_form:
                    with suppress(Exception):  # the cookie expires by itself
                        self._session.post(f"{self._base}/logout")

    def insist(self, attempt: Callable[[], T], can_ask_less: bool = False) -> T:
        """Try again, ever more slowly, while the service is busy or the connection breaks."""

        def judged() -> T:
            try:
                return attempt()
            except _BROKEN as error:
                self._failures += 1
                if not self._session.has_answered and self._failures > 1:
                    cause = shortened(" ".join(str(error).split()), 160)
                    raise InputError(f"it cannot be reached ({cause}). Check --service and the network.") from None
                raise BusyError(error) from None

        return self.patience.insist(judged, can_ask_less)

    def limits(self) -> Limits:
        """What one job may take. ESA's limits depend on the login, which its capabilities cannot tell."""
        declared = _declared(self.insist(lambda: self._session.get(f"{self.name}/capabilities").content))
        if not self._is_esa:
            return declared
        if self.user:
            return _OWN_LIMITS if declared.rows == _ESA_ANONYMOUS.rows else declared
        return Limits(min(declared.rows, _ESA_ANONYMOUS.rows), min(declared.seconds, _ESA_ANONYMOUS.seconds))

    def ask(self, query: str, most_rows: int, path: Path) -> None:
        """Save the VOTable of a quick query."""
        self._save(self._tap.create_query(query, maxrec=most_rows).submit(), path)

    def ask_as_job(self, query: str, most_rows: int, path: Path) -> None:
        """Save that of a long query, which waits in the service's queue. The job is deleted however it ends."""
        if not self._is_async:
            return self.ask(query, most_rows, path)
        created = self._tap.create_query(query, mode="async", maxrec=most_rows).submit()
        if created.status_code in _NO_SUCH_MODE:
            self._is_async = False
            return self.ask(query, most_rows, path)
        if not created.ok and not _is_job(created):
            raise error_for(_answer_of(created))
        if not created.history and (complaint := _complaint_in(created.text[:20_000])):
            raise error_for(complaint)
        try:
            job = self.insist(lambda: pyvo.dal.AsyncTAPJob(created.url, session=self._session))
            self._wait(job.run())
            result = job.result_uri or f"{created.url}/results/result"
            self._save(self.insist(lambda: self._session.get(result, stream=True), can_ask_less=True), path)
        except ValueError as error:  # astropy's, for a description of the job that is cut short
            raise error if isinstance(error, InputError) else EOFError(str(error)) from None
        finally:
            with suppress(Exception):  # the service removes old jobs by itself
                self._session.delete(created.url, allow_redirects=False)

    def _save(self, response: requests.Response, path: Path) -> None:
        with response, path.open("wb") as file:
            if not response.ok:
                raise error_for(_answer_of(response))
            for block in response.iter_content(2**20):
                self.patience.sleep(0)  # which notices that the download was stopped
                file.write(block)

    def _wait(self, job: Any) -> None:
        pause, executing = 0.1, 0.0
        while (phase := self.insist(lambda: job.phase)) not in ("COMPLETED", "ERROR", "ABORTED"):
            self.patience.sleep(pause := min(1.3 * pause, _LONGEST_POLL_SECONDS))
            if (executing := executing + pause * (phase == "EXECUTING")) > _OWN_LIMITS.seconds:
                raise TooSlowError("the job took too long")
        if phase != "COMPLETED":
            cause = self._cause_of_failure(job)
            if phase == "ERROR":
                raise error_for(cause)
            raise (FullError if isinstance(error_for(cause), FullError) else TooSlowError)(f"job aborted: {cause}")

    def _cause_of_failure(self, job: Any) -> str:
        """A job's summary of its error, or else the document that it keeps about it."""
        try:
            job.raise_if_error()
        except (DALQueryError, AttributeError) as error:
            if isinstance(error, DALQueryError) and "No useful error" not in str(error):
                return str(error).removeprefix("Query Error: ")
        with suppress(BusyError, *_BROKEN):
            answer = self._session.get(f"{job.url}/error")
            if answer.status_code != 404 and (message := _message_of(answer)):
                return message
        return "no cause is given"
