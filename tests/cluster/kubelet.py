"""Stands in for a kubelet: `python kubelet.py FOLDER`. It runs each pod's own commands, and reports what they do.

Each pod has its own network namespace and host name. Volumes are folders, so paths on them are rewritten. A service's
names lead, through the hosts file, to a pod that it selects.
"""

import os
import re
import signal
import sys
import threading
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import requests
import urllib3
from networks import Host

FOLDER, NUMBERS = Path(sys.argv[1]), count(2)
NODE = "stand-in"


def api(method, path, **options):
    headers = {"Authorization": "Bearer admin"}
    headers |= {"Content-Type": "application/strategic-merge-patch+json"} if method == "PATCH" else {}
    return requests.request(method, f"https://127.0.0.1:6443/api/v1/{path}", headers=headers, verify=False, **options)


def now():
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())


class Pod(threading.Thread):
    def __init__(self, pod):
        super().__init__(daemon=True)
        self.meta, self.spec, self.address, self.deadline = pod["metadata"], pod["spec"], None, None
        self.space = self.meta["namespace"]
        self.path, self.folder = f"namespaces/{self.space}/pods/{self.meta['name']}", FOLDER / self.space

    def config_map(self, name):
        return api("GET", f"namespaces/{self.space}/configmaps/{name}").json()["data"]

    def mounts(self, container):
        volumes, folders = {volume["name"]: volume for volume in self.spec.get("volumes", ())}, {}
        for mount in container.get("volumeMounts", ()):
            volume = volumes[mount["name"]]
            name = volume.get("persistentVolumeClaim", {}).get("claimName", f"{self.meta['name']}-{volume['name']}")
            (folder := self.folder / name).mkdir(exist_ok=True)
            for file, text in self.config_map(volume["configMap"]["name"]).items() if "configMap" in volume else ():
                (folder / file).write_text(text)
            folders[mount["mountPath"]] = folder
        return folders

    def command(self, container):
        env, mounts = {}, self.mounts(container)
        for source in container.get("envFrom", ()):
            env |= self.config_map(source["configMapRef"]["name"]) if "configMapRef" in source else {}
        env |= {variable["name"]: variable["value"] for variable in container.get("env", ())}

        def local(word):
            word = re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], word)
            if not (path := re.search(r"(?:^|=)(/.*)", word)):
                return word
            (mount,) = (mount for mount in mounts if Path(path[1]).is_relative_to(mount))
            return word.replace(mount, str(mounts[mount]), 1)

        return list(map(local, [*container.get("command", ()), *container.get("args", ())])), env

    def report(self, phase, state=None, is_ready=False):
        (main,) = self.spec["containers"]
        conditions = [{"type": kind, "status": str(is_ready)} for kind in ("Ready", "ContainersReady")]
        status = {"phase": phase, "podIP": self.address, "conditions": conditions}
        if state:
            own = {"name": main["name"], "image": main["image"], "imageID": "", "restartCount": 0, "ready": is_ready}
            status["containerStatuses"] = [own | {"state": state}]
        api("PATCH", f"{self.path}/status", json={"status": status})

    def passes(self, container, kind):
        if not (probe := container.get(kind, {}).get("httpGet")):
            return True
        port = {each["name"]: each["containerPort"] for each in container["ports"]}.get(probe["port"], probe["port"])
        with suppress(OSError):
            return requests.get(f"http://{self.address}:{port}{probe['path']}", timeout=5).ok
        return False

    def execute(self, container, is_main):
        """Gives the exit status."""
        words, env = self.command(container)
        log = self.folder / f"{self.meta['name']}.log"
        process = self.host.start(words, log, env=os.environ | env | {"GATES": str(self.folder)})
        is_ready, is_told = not is_main, False
        while process.poll() is None:
            if not is_ready and (
                is_ready := all(self.passes(container, f"{kind}Probe") for kind in ("readiness", "liveness"))
            ):
                self.report("Running", {"running": {"startedAt": now()}}, True)
            if self.deadline and (not is_told or time.time() > self.deadline):
                process.send_signal(signal.SIGKILL if is_told else signal.SIGINT)  # the image's STOPSIGNAL
                is_told = True
            time.sleep(0.3)
        return process.returncode if process.returncode >= 0 else 128 - process.returncode

    def run(self):
        api("POST", f"{self.path}/binding", json={"metadata": {"name": self.meta["name"]}, "target": {"name": NODE}})
        self.host = Host(self.meta["name"][:60])
        try:
            self.host.ask("mount", "--bind", self.folder / "hosts", "/etc/hosts")
            self.address = self.host.plug_into(None, "pods", next(NUMBERS), "eth0")
            self.report("Pending")
            code = next(filter(None, (self.execute(each, False) for each in self.spec.get("initContainers", ()))), 0)
            while not code or self.spec["restartPolicy"] == "Always":
                code = self.execute(self.spec["containers"][0], True)
                if self.deadline or self.spec["restartPolicy"] != "Always":
                    break
                time.sleep(10)  # a kubelet's first back-off
            self.report("Failed" if code else "Succeeded", {"terminated": {"exitCode": code, "finishedAt": now()}})
        finally:
            self.address = None
            self.host.power_off()


def hosts_file(pods):
    lines = ["127.0.0.1 localhost"]
    for service in api("GET", "services").json()["items"]:
        name, space, wanted = (
            service["metadata"]["name"],
            service["metadata"]["namespace"],
            service["spec"].get("selector"),
        )
        for pod in pods:
            if wanted and pod.address and pod.space == space and wanted.items() <= pod.meta.get("labels", {}).items():
                lines.append(f"{pod.address} {name}.{space}.svc.cluster.local {name}.{space}.svc {name}.{space}")
    return "\n".join(lines) + "\n"


def main():
    urllib3.disable_warnings()
    api("POST", "nodes", json={"metadata": {"name": NODE}}).raise_for_status()
    pods = {}
    while True:
        for pod in api("GET", "pods").json()["items"]:
            if (meta := pod["metadata"])["uid"] not in pods:
                pods[meta["uid"]] = Pod(pod)
                pods[meta["uid"]].start()
            if "deletionTimestamp" in meta:
                own = pods[meta["uid"]]
                own.deadline = own.deadline or time.time() + min(meta["deletionGracePeriodSeconds"], 15)
                if not own.is_alive():
                    api("DELETE", own.path, json={"gracePeriodSeconds": 0, "preconditions": {"uid": meta["uid"]}})
        overwrite(FOLDER / "hosts", common := hosts_file(pods.values()))
        for space in {pod.space for pod in pods.values()}:
            overwrite(FOLDER / space / "hosts", re.sub(rf"(\S+)\.{space}$", r"\g<0> \1", common, flags=re.MULTILINE))
        time.sleep(0.4)


def overwrite(path, text):
    """In place, as it is mounted; and never empty, as it is being read."""
    if path.read_text() != text.ljust(4000):
        with path.open("r+") as stream:
            stream.write(text.ljust(4000))


if __name__ == "__main__":
    main()
