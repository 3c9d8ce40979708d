"""Private networks of Linux namespaces. They last as long as the processes in them, and reach nothing else."""

import os
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

SUBNET = "10.77.0"


def until(condition, seconds=240, explain=lambda: ""):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(0.3)
    return found


class Host:
    """A network, a host name and mounts of its own, held by a sleeping process."""

    def __init__(self, name, within=None):
        command = [
            "unshare",
            "--net",
            "--uts",
            "--mount",
            "sh",
            "-c",
            'hostname "$0"; ip link set lo up; echo; exec sleep 3600',
        ]
        self._holder = subprocess.Popen([*(within.enter if within else []), *command, name], stdout=subprocess.PIPE)
        with self._holder.stdout as ready:
            assert ready.readline(), "namespaces cannot be made here"
        self.name, self.pid, self._started = name, self._holder.pid, [self._holder]
        self._network = Path(f"/proc/{self.pid}/ns/net").readlink()

    @property
    def enter(self):
        return ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount", f"--wd={Path.cwd()}"]

    def ask(self, *words, **options):
        done = subprocess.run([*self.enter, *map(str, words)], capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def start(self, words, log, **options):
        with log.open("a") as stream:
            self._started.append(
                subprocess.Popen([*self.enter, *map(str, words)], stdout=stream, stderr=stream, **options)
            )
        return self._started[-1]

    def become_hub(self, interface):
        self.ask("ip", "link", "add", interface, "type", "bridge")
        self._raise(interface, 1)

    def _raise(self, interface, number):
        self.ask("sh", "-ec", f"ip addr add {SUBNET}.{number}/24 dev {interface}; ip link set {interface} up")

    def plug_into(self, hub, bridge, number, interface):
        """Gives its address. `hub` is None where this process is in the hub."""
        wire = f"ip link add v{number} type veth peer name {interface} netns {self.pid}"
        wire += f"; ip link set v{number} master {bridge} up"
        subprocess.run([*(hub.enter if hub else []), "sh", "-ec", wire], check=True)
        self._raise(interface, number)
        self.ask("ip", "route", "add", "default", "via", f"{SUBNET}.1")
        return f"{SUBNET}.{number}"

    def power_off(self):
        """End all that runs here, which only this object and its processes have started."""
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if self._started and (process / "ns/net").readlink() == self._network:
                    os.kill(int(process.name), signal.SIGKILL)
        while self._started:
            self._started.pop().wait()


def private_environment(**more):
    """Without proxies, which a private network cannot reach, and without the way to any real cluster."""
    kept = {name: value for name, value in os.environ.items() if "proxy" not in name.lower() and "KUBE" not in name}
    return kept | {name: str(value) for name, value in more.items()}
