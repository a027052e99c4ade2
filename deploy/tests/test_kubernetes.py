"""The Kubernetes manifests: their schemas, and their commands, settings, mounts and probes."""

import base64
import re
import shutil
import sys
import tempfile
import unittest
from pathlib import Path
from typing import Any

import yaml

from containers import DEPLOY, Container, Mount, Rehearsal, entry_point, run, wait_until

MANIFESTS = DEPLOY / "kubernetes" / "fhs.yaml"
OLDEST_AND_NEWEST = ["1.28", "1.37"]


def by_name(text: str) -> dict[tuple[str, str], Any]:
    return {(it["kind"], it["metadata"]["name"]): it for it in yaml.safe_load_all(text)}


OBJECTS = by_name(MANIFESTS.read_text())
SET = OBJECTS["StatefulSet", "fhs"]["spec"]
POD = SET["template"]["spec"]
PODS = [f"fhs-{index}" for index in range(SET["replicas"])]


def make_chain(directory: Path) -> str:
    """Does what docs/deploying.md says, and gives the Secret and the ConfigMap."""
    run(DEPLOY / "ceremony.sh", directory, *(f"{pod}.{SET['serviceName']}:7600" for pod in PODS))
    return run(DEPLOY / "kubernetes" / "chain.sh", *sorted(directory.glob("node*")))


class Manifests(unittest.TestCase):
    def test_they_follow_their_schemas(self) -> None:
        with tempfile.TemporaryDirectory() as directory:
            made = Path(directory) / "chain.yaml"
            made.write_text(make_chain(Path(directory)))
            for version in OLDEST_AND_NEWEST:
                check = [sys.executable, "-m", "kubernetes_validate", "--strict", "-k", version]
                said = run(*check, MANIFESTS, made)
                self.assertEqual(said.count(" passed "), len(OBJECTS) + 2, said)

    def test_the_budget_keeps_a_quorum_and_lets_one_go(self) -> None:
        kept = OBJECTS["PodDisruptionBudget", "fhs"]["spec"]["minAvailable"]
        self.assertTrue(2 * len(PODS) < 3 * kept < 3 * len(PODS))

    def test_every_selector_picks_the_pods(self) -> None:
        for found in OBJECTS.values():
            selector = found["spec"]["selector"]
            labels = SET["template"]["metadata"]["labels"]
            self.assertEqual(selector.get("matchLabels", selector), labels)


class Cluster(Rehearsal):
    def volume(self, pod: str, name: str) -> Path:
        """A claim or an empty directory, or else the files of a Secret or a ConfigMap."""
        path = self.directory / "volumes" / pod / name
        path.mkdir(parents=True, exist_ok=True)
        claims = [claim["metadata"]["name"] for claim in SET["volumeClaimTemplates"]]
        source = {} if name in claims else next(it for it in POD["volumes"] if it["name"] == name)
        files = {}
        if "secret" in source:
            files = self.made["Secret", source["secret"]["secretName"]]["data"]
        elif "configMap" in source:
            files = self.made["ConfigMap", source["configMap"]["name"]]["binaryData"]
        for file, content in files.items():
            (path / file).write_bytes(base64.b64decode(content))
        return path

    def container(self, pod: str, spec: dict[str, Any]) -> Container:
        fields = {"metadata.name": pod, "metadata.namespace": "trial"}
        environment: dict[str, str] = {}
        for it in spec["env"]:
            value = it.get("value") or fields[it["valueFrom"]["fieldRef"]["fieldPath"]]
            environment[it["name"]] = re.sub(r"\$\((\w+)\)", lambda m: environment[m[1]], value)
        mounts = [
            Mount(
                self.volume(pod, it["name"]) / it.get("subPath", ""),
                it["mountPath"],
                it.get("readOnly", False),
            )
            for it in spec["volumeMounts"]
        ]
        command = spec.get("command", entry_point()) + spec.get("args", [])
        is_read_only = spec["securityContext"]["readOnlyRootFilesystem"]
        return Container(pod, command, environment, mounts, is_read_only)

    def probe(self, pod: str, kind: str) -> tuple[int, str]:
        spec = POD["containers"][0]
        request = spec[f"{kind}Probe"]["httpGet"]
        port = next(it for it in spec["ports"] if it["name"] == request["port"])["containerPort"]
        return self.get(pod, port, request["path"])

    def wait_passing(self, pod: str, kind: str) -> None:
        try:
            wait_until(f"the {kind} probe of {pod}", lambda: self.probe(pod, kind)[0] == 200)
        except AssertionError as error:
            self.fail(f"{error}: {self.probe(pod, kind)}\n{self.log(pod)}")

    def test_the_set_starts_serves_and_survives_a_lost_database_on_ipv6(self) -> None:
        self.made = by_name(make_chain(self.directory))
        for pod in PODS:
            self.add_host(pod, is_ipv6=True)
            # No pod is ready yet, so this is the only way for one to have a name.
            if OBJECTS["Service", SET["serviceName"]]["spec"].get("publishNotReadyAddresses"):
                self.publish(f"{pod}.{SET['serviceName']}", pod)
            init = self.container(pod, POD["initContainers"][0])
            self.execute(init, *init.command)
        keys = sorted(path.name for path in self.volume("fhs-1", "keys").iterdir())
        self.assertEqual(keys, ["network.key", "validator.key"])
        nodes = [self.container(pod, POD["containers"][0]) for pod in PODS]

        first = self.start(nodes[0], nodes[0].command)
        self.wait_passing("fhs-0", "startup")
        self.assertEqual(self.probe("fhs-0", "liveness")[0], 200)
        self.assertEqual(self.probe("fhs-0", "readiness")[0], 503)
        self.assertEqual(SET["podManagementPolicy"], "Parallel", "or the rest would never start")
        for node in nodes[1:]:
            self.start(node, node.command)
        for pod in PODS:
            self.wait_passing(pod, "readiness")

        self.add_host("client", is_ipv6=True)
        self.publish("fhs-rpc.trial.svc.cluster.local", "fhs-1")
        put = ["fhs", "tx", "put", "--key", str(self.directory / "treasury.key"), "key", "value"]
        put += ["--rpc", "http://fhs-rpc.trial.svc.cluster.local:7601"]
        client = Container("client", [], {})
        self.execute(client, *put)
        self.execute(nodes[2], "fhs", "doctor")

        first.terminate()
        self.assertEqual(first.wait(POD["terminationGracePeriodSeconds"]), 0)
        shutil.rmtree(self.volume("fhs-0", "home"))
        self.start(self.container("fhs-0", POD["containers"][0]), nodes[0].command)
        wait_until("the mark to show the loss", lambda: "older than the mark" in self.log("fhs-0"))
        self.execute(client, *put)
        self.wait_passing("fhs-0", "readiness")
