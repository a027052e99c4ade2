"""The Dockerfile and the Compose file."""

import json
import sys
import unittest

import yaml

from containers import (
    DEPLOY,
    Container,
    Mount,
    Rehearsal,
    entry_point,
    instruction,
    run,
    wait_until,
)

SERVICES = yaml.safe_load((DEPLOY / "compose.yml").read_text())["services"]


class Files(unittest.TestCase):
    def test_the_compose_file_follows_its_schema(self) -> None:
        check = [sys.executable, "-m", "check_jsonschema"]
        run(*check, "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yml")

    def test_every_mounted_path_exists_and_grafana_keeps_its_own_folders(self) -> None:
        for service in SERVICES.values():
            for source, target, *_ in (volume.split(":") for volume in service["volumes"]):
                self.assertTrue(source == "chain" or (DEPLOY / source).exists(), source)
                self.assertNotEqual(target, "/etc/grafana/provisioning")

    def test_the_image_has_a_numeric_user_and_certificates(self) -> None:
        self.assertRegex(instruction("USER"), r"^[1-9]\d*:\d+$")
        self.assertIn("ca-certificates", instruction("RUN"))


class Compose(Rehearsal):
    def test_the_trial_chain_runs_on_ipv4(self) -> None:
        chain = self.directory / "chain"
        chain.mkdir()
        ceremony = SERVICES["ceremony"]
        self.add_host("ceremony", is_ipv6=False)
        mounts = [Mount(chain, "/var/lib/fhs")]
        # The script is not mounted here, since that would make a file in this machine's root.
        shell, _, *arguments = ceremony["entrypoint"] + ceremony["command"]
        client = Container("ceremony", [], {}, mounts)
        self.execute(client, shell, str(DEPLOY / "ceremony.sh"), *arguments)

        command = entry_point() + json.loads(instruction("CMD"))
        nodes = [
            Container(name, command, service["environment"], mounts)
            for name, service in SERVICES.items()
            if name.startswith("node")
        ]
        (chain / "token").write_text("a-token-of-enough-length")
        nodes[3].environment["FHS_RPC_TOKEN_FILE"] = "/var/lib/fhs/token"
        for node in nodes:
            self.add_host(node.host, is_ipv6=False)
            self.publish(node.host, node.host)
        health_check = json.loads(instruction("HEALTHCHECK").split("CMD")[1])
        self.start(nodes[3], command)
        wait_until("a lone node", lambda: self.get("node3", 7602, "/health")[0] == 503)
        self.execute(nodes[3], *health_check)

        for node in nodes[:3]:
            self.start(node, command)
        for node in nodes:
            self.execute(node, "fhs", "health", "--wait", "120")
        put = ["fhs", "tx", "put", "--key", "/var/lib/fhs/treasury.key", "greeting", "hello"]
        self.execute(client, *put, "--rpc", "http://node0:7601")
        for group in json.loads((DEPLOY / "targets.json").read_text()):
            host, port = group["targets"][0].split(":")
            self.assertIn("\nfhs_live 1\n", self.get(host, int(port), "/metrics")[1])
