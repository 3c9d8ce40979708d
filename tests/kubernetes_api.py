"""A stand-in for a Kubernetes API server on loopback: just what KubeCluster asks of one."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

NAMESPACE = "astronomy"
_DISCOVERY = {
    "/version": {"gitVersion": "v1.34.0"},
    "/api": {"versions": ["v1"]},
    "/api/v1": {"resources": [{"name": "pods", "singularName": "pod", "kind": "Pod", "namespaced": True}]},
    "/apis": {"groups": []},
}


class Api:
    def __init__(self):
        self.objects, self.created, self.port = {}, [], None
        self.refusal = None  # the status and message with which every POST is answered
        self.operator = lambda resource: None  # sees each resource that is created

    def answer(self, method, url, body):
        path = url.path.rstrip("/")
        if path in _DISCOVERY:
            return 200, _DISCOVERY[path]
        plural, _, name = path.partition(f"/namespaces/{NAMESPACE}/")[2].partition("/")
        if method == "POST" and self.refusal:
            return self.refusal[0], {"message": self.refusal[1]}
        if method == "POST":
            if "dryRun" not in url.query:
                self.created.append(json.loads(json.dumps(body)))
                self.objects[plural] = body
                self.operator(body)
            return 201, body
        if not name:
            return 200, {"metadata": {}, "items": [self.objects[plural]] if plural in self.objects else []}
        if plural not in self.objects:
            return 404, {"message": "not found"}
        return 200, self.objects.pop(plural) if method == "DELETE" else self.objects[plural]

    def publish_scheduler(self, cluster, ports):
        """What the operator would make. A load balancer's address spares KubeCluster any DNS or port forwarding."""
        metadata = {"name": f"{cluster['metadata']['name']}-scheduler", "namespace": NAMESPACE}
        conditions = [{"type": kind, "status": "True"} for kind in ("Ready", "ContainersReady")]
        service = cluster["spec"]["scheduler"]["service"]
        local = [port | {"port": ports[port["port"]]} for port in service["ports"]]
        cluster["status"] = {"phase": "Running"}
        self.objects["pods"] = {"metadata": metadata, "status": {"phase": "Running", "conditions": conditions}}
        self.objects["services"] = {
            "metadata": metadata,
            "spec": service | {"type": "LoadBalancer", "ports": local},
            "status": {"loadBalancer": {"ingress": [{"ip": "127.0.0.1"}]}},
        }


def kubeconfig(port):
    return {
        "current-context": "test",
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": NAMESPACE}}],
        "clusters": [{"name": "test", "cluster": {"server": f"http://127.0.0.1:{port}"}}],
        "users": [{"name": "test", "user": {}}],
    }


@contextmanager
def serving():
    api = Api()

    class Handler(BaseHTTPRequestHandler):
        def respond(self):
            body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
            status, content = api.answer(self.command, urlsplit(self.path), body)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(content).encode())

        do_GET = do_POST = do_PATCH = do_DELETE = respond

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        api.port = server.server_port
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield api
        finally:
            server.shutdown()
