"""The log's lines, on a clock of the test's own."""

from types import SimpleNamespace

import pytest

from sf_dask.execution import progress


@pytest.fixture
def log_of(monkeypatch, capsys):
    """The lines of a search in which, each second, `threads(second)` threads do one unit and 50 stars each."""
    now = [0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now[0]))

    def run(total, threads):
        meter = progress.Meter("search", total)
        with progress.showing(meter) as refresh:
            while meter.done < total:
                meter.threads = threads(now[0])
                now[0] += 1
                meter.done += meter.threads
                meter.stars += 50 * meter.threads
                refresh()
        return capsys.readouterr().err.splitlines()

    return run


def test_a_brief_stage_leaves_no_line(log_of):
    assert log_of(1, lambda second: 1) == []


def test_ten_hours_leave_a_page_of_lines(log_of):
    lines = log_of(72_000, lambda second: 2)
    assert lines[0] == "search: 0% after 0:00:15, 100 stars/s, 9:59:45 left"
    assert lines[-1] == "search: ended after 10:00:00, 100 stars/s"
    assert 60 < len(lines) < 90


def test_the_pace_forgets_the_queue_and_follows_a_cluster_that_grows(log_of):
    lines = log_of(50_000, lambda second: 0 if second < 3600 else 1 if second < 5400 else 10)
    assert lines[0].endswith("waiting for workers")
    working = [line for line in lines if line.endswith("left")]
    assert ", 50 stars/s" in working[0]
    assert ", 500 stars/s" in working[-1]
