"""The package as users install it: outside the checkout, with only the libraries that it declares.

It is installed on the oldest and on the newest Python that we support, which `.ci/pythons` provides.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from fields import FIRST_STREAM_ID, FLAGS
from matplotlib.image import imread

from sf_dask import __version__, open_survey

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
UV = [sys.executable, "-m", "uv", "--quiet"]
# Bytecode may be written, or each process would compile every library afresh.
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}


def call(*words, cwd=None, status=0):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, cwd=cwd, env=ENVIRONMENT, timeout=900)
    assert done.returncode == status, done.stderr
    return done


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """What git would take of the checkout, so that an ignored data file is missed here too."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(ROOT / "sf_dask", folder / "sf_dask")
    for name in "pyproject.toml", "README.md", "LICENSE", ".gitignore":
        shutil.copy(ROOT / name, folder)
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"
    for step in ["init"], ["add", "."], ["commit", "-m", "All"]:
        call(*git, *step, cwd=folder)
    return folder


def installed(python, source, folder):
    """The command, in a new environment of the oldest or the newest Python."""
    if not (interpreter := ROOT / f".ci/python-{python}/bin/python").exists():
        pytest.skip("run .ci/pythons first")
    call(*UV, "venv", "--python", interpreter, folder)
    call(*UV, "pip", "install", "--python", folder / "bin/python", source)
    return folder / "bin/sf-dask"


@pytest.fixture(scope="module")
def oldest(tmp_path_factory):
    """From a wheel."""
    call(*UV, "build", "--wheel", "--out-dir", dist := tmp_path_factory.mktemp("dist"), ROOT)
    return installed("oldest", next(dist.glob("*.whl")), tmp_path_factory.mktemp("oldest"))


@pytest.fixture(scope="module")
def newest(repository, tmp_path_factory):
    """From a git URL."""
    return installed("newest", f"git+{repository.as_uri()}", tmp_path_factory.mktemp("newest"))


def assert_the_demo_works(command, folder):
    assert call(command, "--version").stdout == f"sf-dask {__version__}\n"
    done = call(command, "demo", cwd=folder)
    assert "Dashboard: http://127.0.0.1:" in done.stderr and "Warning" not in done.stderr
    assert int(re.search(r"(\d+) of the 50 best", done.stdout)[1]) >= 40
    assert imread(folder / "sf-dask-demo/demo.png").std() > 0.1
    (report,) = folder.glob("sf-dask-demo/*.html")
    assert report.name in done.stdout and "SF G0" in report.read_text()


def test_from_a_wheel(oldest, tmp_path, small_survey):
    compiled = compiled_kernels()
    assert_the_demo_works(oldest, tmp_path)
    assert compiled and {path: compiled_kernels()[path] for path in compiled} == compiled


def compiled_kernels():
    """Those that the checkout's search has left. Another installation must use them as they are."""
    from sf_dask.jit import cache_folder

    return {path: path.stat().st_mtime_ns for path in cache_folder().glob("search.fast/search.*.nbc")}


def test_from_a_git_url(newest, tmp_path):
    assert_the_demo_works(newest, tmp_path)


@pytest.mark.parametrize("python", ["oldest", "newest"])
def test_a_run_on_worker_processes_finds_the_stream(python, request, small_field, tmp_path):
    """Unlike the demo, `run` forks its workers. A warning would mean that a library has changed under us."""
    small_field.to_parquet(tmp_path / "a.parquet")
    command = request.getfixturevalue(python)
    said = call(command, "run", "a.parquet", "--out", "store", *FLAGS, "--workers", 2, cwd=tmp_path).stderr
    assert "Warning" not in said and "Traceback" not in said, said
    survey = open_survey(tmp_path / "store")
    members = survey.stars.source_id.values[survey.stars.stream.values >= 0]
    is_true = members >= FIRST_STREAM_ID
    assert survey.streams.sizes["stream"] == 1 and is_true.sum() >= 40 and is_true.mean() > 0.9


@pytest.mark.parametrize(
    ("extra", "options"),
    [
        ("slurm", ["--out", "store", "--cluster", "slurm"]),
        ("kubernetes", ["--out", "store", "--cluster", "kubernetes"]),
        ("s3", ["--out", "s3://bucket/store"]),
    ],
)
def test_a_missing_extra_gives_the_install_command(extra, options, oldest, small_field, tmp_path):
    small_field[:100].to_parquet(tmp_path / "a.parquet")
    said = call(oldest, "run", "a.parquet", *options, cwd=tmp_path, status=2).stderr
    assert f"pip install '.[{extra}]'" in said and "Traceback" not in said
    assert not (tmp_path / "store").exists()
