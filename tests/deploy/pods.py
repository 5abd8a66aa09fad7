"""Runs a rendered container as a local process: the part of a kubelet that the chart relies on.

The command, variables and files are the rendered ones. Only what a machine cannot provide is
changed: a mount path becomes a folder, a Service becomes loopback, and nothing listens elsewhere.
"""

import base64
import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from chart import Json, Release
from harness import ROOT
from harness.client import Client
from harness.node import gate_environment
from harness.ports import LOOPBACK, is_listening
from harness.process import Process


def entry_point() -> list[str]:
    """What the image's init process runs."""
    [line] = re.findall(r"^ENTRYPOINT (.*)", (ROOT / "deploy" / "Dockerfile").read_text(), re.MULTILINE)
    words: list[str] = json.loads(line)
    return words[words.index("--") + 1 :]


def secret(name: str, entries: dict[str, str]) -> Json:
    data = {key: base64.b64encode(value.encode()).decode() for key, value in entries.items()}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "data": data}


def entries_of(found: Json) -> dict[str, str]:
    is_encoded = found["kind"] == "Secret"
    return {key: base64.b64decode(value).decode() if is_encoded else value for key, value in found["data"].items()}


def port_of(container: Json, name: str) -> int:
    [port] = [port["containerPort"] for port in container["ports"] if port["name"] == name]
    return int(port)


class Container:
    """The first in a pod's `containers`, or in its `initContainers`. Its volumes outlive a run."""

    def __init__(self, release: Release, kind: str, folder: Path, among: str = "containers") -> None:
        self.release, self.pod = release, release.pod(kind)["spec"]
        self.spec: Json = self.pod[among][0]
        self.folder = folder / self.spec["name"]
        self.folder.mkdir()
        self.mounts = {mount["mountPath"]: self.folder / mount["name"] for mount in self.spec.get("volumeMounts", [])}
        claims = [claim["metadata"] for claim in release.one(kind)["spec"].get("volumeClaimTemplates", [])]
        volumes = {volume["name"]: volume for volume in self.pod.get("volumes", []) + claims}
        for path in self.mounts.values():
            path.mkdir()
            for name, content in self._files(volumes[path.name]).items():
                (path / name).write_text(self._localized(content))

        variables = {name: self._localized(value) for name, value in self._variables().items()}
        self.environment = {"PATH": gate_environment(folder)["PATH"], "PAYGATE_HOST": LOOPBACK, **variables}
        self.command = [self._localized(word) for word in self.spec.get("command", entry_point()) + self.spec.get("args", [])]
        if self.command[0] == "redis-server":
            self.command += ["--bind", LOOPBACK]

    @contextmanager
    def running(self) -> Iterator[Process]:
        """Yields once every probe passes."""
        with Process(self.folder / f"{self.spec['name']}.log", self.command, self.environment) as process:
            probes = [probe for name, probe in self.spec.items() if name.endswith("Probe")]
            process.wait_until("its probes pass", lambda: all(map(self._passes, probes)))
            yield process

    def execute(self, command: list[str]) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, text=True, timeout=120, check=False
        )

    def _passes(self, probe: Json) -> bool:
        if "exec" in probe:
            return self.execute(probe["exec"]["command"]).returncode == 0
        if "httpGet" in probe:
            return Client(port_of(self.spec, probe["httpGet"]["port"])).status(probe["httpGet"]["path"]) == 200
        return is_listening(port_of(self.spec, probe["tcpSocket"]["port"]))

    def _files(self, volume: Json) -> dict[str, str]:
        if "configMap" in volume:
            return entries_of(self.release.one("ConfigMap", volume["configMap"]["name"]))
        if "secret" not in volume:
            return {}
        entries = entries_of(self.release.one("Secret", volume["secret"]["secretName"]))
        return {item["path"]: entries[item["key"]] for item in volume["secret"].get("items", [])} or entries

    def _variables(self) -> dict[str, str]:
        variables: dict[str, str] = {}
        for source in self.spec.get("envFrom", []):
            variables |= entries_of(self.release.one("Secret", source["secretRef"]["name"]))
        for variable in self.spec.get("env", []):
            if reference := variable.get("valueFrom", {}).get("secretKeyRef"):
                variables[variable["name"]] = entries_of(self.release.one("Secret", reference["name"]))[reference["key"]]
            else:
                variables[variable["name"]] = variable["value"]
        return variables

    def _localized(self, text: str) -> str:
        text = re.sub(r"(?<![\w/:.])(/etc)?/[\w-]+", lambda path: str(self.mounts.get(path[0], path[0])), text)
        for service in self.release.all("Service"):
            [port], [pod] = service["spec"]["ports"], self.release.selected(service["spec"]["selector"])
            target = port_of(pod["spec"]["containers"][0], port["targetPort"])
            text = text.replace(f"{service['metadata']['name']}:{port['port']}", f"{LOOPBACK}:{target}")
        return text
