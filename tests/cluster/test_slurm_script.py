"""Settings and job scripts. These need no SLURM."""

import json
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import dask
import pytest
from fields import sf

from sf_dask import InputError, RunError
from sf_dask.cluster import jobqueue, slurm_commands
from sf_dask.cluster.connect import connected, most_threads
from sf_dask.cluster.retirement import margin_seconds
from sf_dask.cluster.slurm import example_script
from sf_dask.cluster.slurm_fleet import Fleet
from sf_dask.cluster.slurm_site import load_site, scheduler_options, slurm_seconds
from sf_dask.config import load_config

SITE = Path(__file__).parents[2] / "deploy/slurm/site.toml"


def on_slurm(workers=None, tls=True, **keywords):
    return load_config({"workers": workers, "cluster": {"kind": "slurm", "tls": tls, "slurm": keywords}})


@pytest.mark.slow
def test_the_command_prints_the_script_and_leaves_nothing(tmp_path):
    done = sf("job-script", "--config", SITE, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    for part in "--cpus-per-task=4", "--mem=8G", "-t 04:00:00", "tls://", "--tls-key", "--nthreads 4":
        assert part in done.stdout
    assert not list(tmp_path.iterdir())


def test_the_commented_lines_of_the_site_file_are_valid(tmp_path):
    head, section = SITE.read_text().split("[cluster.slurm]")
    lines = [line.removeprefix("# ") for line in section.splitlines() if " = " in line]
    (tmp_path / "site.toml").write_text("\n".join([head, "[cluster.slurm]", *lines]))
    config = load_config(tmp_path / "site.toml")
    script = example_script(config)
    for part in "-p compute", "-A my-project", "--qos=long", "module load gcc", "apptainer exec", "--interface ib0":
        assert part in script
    assert "--mem=" not in script
    assert scheduler_options(config, load_site(config))["interface"] == "ib1"


def test_text_reaches_the_worker_as_text(tmp_path):
    odd = tmp_path / 'it\'s "odd"; $(touch x) `touch y`'
    odd.mkdir()
    (odd / "python").write_text(f"#!{sys.executable}\nimport json, sys; print(json.dumps(sys.argv))")
    (odd / "python").chmod(0o755)
    config = on_slurm(
        python=odd / "python",
        shared_temp_directory=odd,
        local_directory=f"$NODE_DISK/{odd.name}",
        worker_extra_args=["--resources GPU=1", "--preload", "a b.py"],
    )
    environment = os.environ | {"NODE_DISK": "/a disk"}
    printed = subprocess.check_output(["bash", "-c", example_script(config)], cwd=tmp_path, env=environment)
    words = json.loads(printed)
    assert words[words.index("--local-directory") + 1] == f"/a disk/{odd.name}"
    assert Path(words[words.index("--tls-key") + 1]).parents[1] == odd
    assert words[-4:] == ["--resources", "GPU=1", "--preload", "a b.py"]
    assert list(tmp_path.iterdir()) == [odd]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"wall_time": "1:00:00"}, "Did you mean walltime"),
        ({"walltime": "4h"}, "walltime = '4h'.*04:00:00"),
        ({"cores": "many"}, "cores = 'many'.*integer"),
        ({"memory": 8}, "memory = 8.*unit"),
        ({"memory": "lots"}, "memory = 'lots'.*unit"),
        ({"death_timeout": "soon"}, "death_timeout"),
        ({"job_extra_directives": "--qos=long"}, "job_extra_directives.*list"),
        ({"queue": "a\ntouch x"}, "queue.*one line"),
        ({"log_directory": "a\\b"}, "backslash"),
        ({"python": "no such 'python"}, "python.*quotes"),
        ({"scheduler_options": {"hots": "a"}}, "Did you mean host"),
        ({"cores": 2, "processes": 3}, "each process a core"),
        ({"processes": 2, "nanny": False}, "nanny"),
        ({"processes": 4, "workers": 3}, "Raise --workers"),
        ({"protocol": "tcp://"}, "contradicts cluster.tls"),
        ({"security": False}, "contradicts cluster.tls"),
        ({"config_name": "nowhere"}, "jobqueue.nowhere"),
    ],
)
def test_a_bad_keyword_is_named(keywords, message):
    with pytest.raises(InputError, match=message):
        example_script(on_slurm(**keywords))
        most_threads(on_slurm(**keywords))


def test_dasks_configuration_gives_defaults_and_old_names_work():
    with dask.config.set({"jobqueue.slurm.queue": "theirs", "jobqueue.slurm.cores": 6}):
        script = example_script(on_slurm(tls=False, cores=3, project="old"))
    for part in "-p theirs", "--cpus-per-task=3", "--mem=6G", "-A old", "tcp://":
        assert part in script
    assert "--tls" not in script


def test_workers_bounds_the_threads():
    assert most_threads(on_slurm(5, cores=8)) == 40
    assert most_threads(on_slurm(5, cores=8, processes=2)) == 16


def test_every_form_of_wall_time_leaves_time_to_work():
    forms = {"5": 300, "1:30": 90, "2:00:10": 7210, "1-2": 93600, "1-0:30": 88200, "1-0:0:5": 86405, "UNLIMITED": None}
    assert {text: slurm_seconds(text) for text in forms} == forms
    assert [margin_seconds(60, 60), margin_seconds(14400, 60), margin_seconds(14400, 600)] == [20, 300, 1800]


def test_without_slurm_or_the_extra_the_message_says_what_to_do(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    with pytest.raises(InputError, match="sbatch is not on the PATH"), connected(on_slurm(), None):
        pass
    with pytest.raises(InputError, match="sbatch --ntasks"), connected(load_config(cluster="allocation"), None):
        pass
    jobqueue.jobqueue.cache_clear()
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    with pytest.raises(InputError, match=r"pip install '\.\[slurm\]'"):
        example_script(on_slurm())


@pytest.mark.slow
def test_jobqueue_is_imported_off_the_main_thread():
    code = (
        "from concurrent.futures import ThreadPoolExecutor; from sf_dask.cluster.jobqueue import jobqueue\n"
        "print(ThreadPoolExecutor().submit(jobqueue).result().SLURMCluster.__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "SLURMCluster\n"


@pytest.mark.parametrize(
    ("reasons", "named"),
    [
        (
            {0: "InvalidAccount", 35: "InvalidAccount", 40: "Priority", 70: "InvalidAccount", 120: "InvalidAccount"},
            None,
        ),
        ({0: "PartitionNodeLimit", 9000: "PartitionNodeLimit"}, None),
        *(
            ({0: reason, 50: reason, 61: reason}, reason)
            for reason in (
                "InvalidAccount",
                "QOSMinCpuNotSatisfied",
                "QOSMinGRES",
                "MaxMemPerLimit",
                "QOSMaxCpuPerNode",
                "QOSNotAllowed",
                "AccountNotAllowed",
                "QOSMaxWallDurationPerJobLimit",
            )
        ),
    ],
)
def test_only_a_reason_that_lasts_ends_the_run(reasons, named, monkeypatch):
    monkeypatch.setattr(slurm_commands, "submit", lambda script: "7")
    fleet = Fleet(on_slurm(), load_site(on_slurm()), None, str)
    fleet.submit()
    for seconds, reason in reasons.items():
        listed = slurm_commands.Listed("PENDING", 60, 60, reason)
        monkeypatch.setattr(slurm_commands, "own_jobs", lambda listed=listed: {"7": listed})
        with pytest.raises(RunError, match=f"job 7: {named}") if named and seconds > 60 else nullcontext():
            fleet._poll(seconds)
