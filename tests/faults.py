"""Ways to strike a run at a chosen moment. As a script, it runs `sf-dask` and signals it at that moment."""

import os
import signal
import sys

from sf_dask import api, cli


class At:
    """An observer that calls an action once a stage has ended its first job, and notes each stage's jobs."""

    def __init__(self, **actions):
        self.actions, self.jobs, self.stage = actions, {}, None

    def begin(self, meter, jobs):
        self.stage = meter.stage.replace(" ", "_")
        self.jobs.setdefault(self.stage, []).extend(jobs)

    def ended(self, job, result, failed):
        self.actions.pop(self.stage, lambda: None)()

    def submitted(self, job, future):
        pass

    def tick(self):
        pass

    def watch(self, patch):
        patch.setattr(api, "observers", lambda *_: [self])
        return self


def interrupt():
    raise KeyboardInterrupt


def struck(stage, sign, *arguments, victim=0):
    """The command line. The victim is a process id; 0 is the run's whole process group."""
    return [sys.executable, __file__, stage, str(int(sign)), str(victim), *map(str, arguments)]


def checkpoints(store):
    """What identifies each finished task's file. Models and progress are written afresh by each start."""
    files = [*store.glob("work/*/**/*.npz"), *store.glob("work/*sky.npz"), *store.glob("work/linked.npz")]
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


if __name__ == "__main__":
    stage, sign, victim = sys.argv[1:4]
    del sys.argv[1:4]
    observer, usual = At(**{stage: lambda: os.kill(int(victim), signal.Signals(int(sign)))}), api.observers
    api.observers = lambda *arguments: [*usual(*arguments), observer]
    cli.main()
