"""Stands in for a container engine: each host is a network namespace on one bridge, and each
container a process with its own mounts and user. The image is the Dockerfile's settings and the
binary under test, on this machine's file system."""

import http.client
import json
import os
import shlex
import shutil
import subprocess
import tempfile
import time
import unittest
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

DEPLOY = Path(__file__).resolve().parent.parent
BINARY = Path(os.environ["FHS_BINARY"])
PATIENCE_SECONDS = 120


def run(*command: str | Path, cwd: Path | None = None) -> str:
    """Runs a command with `fhs` on its path, and requires that it succeeds."""
    environment = {"PATH": f"{BINARY.parent}:{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.1)


def instruction(name: str) -> str:
    """The argument of the Dockerfile's last instruction of this name."""
    lines = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [line.split(maxsplit=1)[1] for line in lines if line.startswith(f"{name} ")][-1]


def image_environment() -> dict[str, str]:
    return dict(word.split("=", 1) for word in instruction("ENV").split())


@dataclass
class Mount:
    source: Path
    target: str
    is_read_only: bool = False


@dataclass
class Container:
    host: str
    command: list[str]
    environment: dict[str, str]
    mounts: list[Mount] = field(default_factory=list)
    has_read_only_root: bool = False


@unittest.skipUnless(os.getpid() == 1, "this system gives the tests no namespaces")
class Rehearsal(unittest.TestCase):
    """A test with a network of its own, which reaches nothing but the hosts that it adds."""

    def setUp(self) -> None:
        self.assertEqual(run("ip", "route", "show", "default"), "")
        self.directory = Path(tempfile.mkdtemp(prefix="fhs-test-"))
        self.addCleanup(shutil.rmtree, self.directory)
        run("mount", "-t", "tmpfs", "tmpfs", "/run")
        run("ip", "link", "add", "bridge0", "up", "type", "bridge")
        self.addCleanup(run, "ip", "link", "delete", "bridge0")
        run("ip", "address", "add", "10.76.0.254/24", "dev", "bridge0")
        run("ip", "address", "add", "fd76::fe/64", "dev", "bridge0", "nodad")
        self.addresses: dict[str, str] = {}
        (self.directory / "hosts").write_text("127.0.0.1 localhost\n")
        (self.directory / "nsswitch.conf").write_text("hosts: files\n")

    def add_host(self, host: str, is_ipv6: bool) -> None:
        """Gives the host an address of one family only."""
        number = len(self.addresses) + 1
        self.addresses[host] = f"fd76::{number}" if is_ipv6 else f"10.76.0.{number}"
        address = [f"fd76::{number}/64", "nodad"] if is_ipv6 else [f"10.76.0.{number}/24"]
        run("ip", "netns", "add", host)
        self.addCleanup(run, "ip", "netns", "delete", host)
        link = ["ip", "link", "add", host, "up", "master", "bridge0", "type", "veth"]
        run(*link, "peer", "name", "eth0", "netns", host)
        self.addCleanup(run, "ip", "link", "delete", host)
        run("ip", "-n", host, "address", "add", *address, "dev", "eth0")
        for device in ["lo", "eth0"]:
            run("ip", "-n", host, "link", "set", device, "up")

    def publish(self, name: str, host: str) -> None:
        """Makes `name` resolve to the host in every container."""
        with (self.directory / "hosts").open("a") as hosts:
            hosts.write(f"{self.addresses[host]} {name}\n")

    def start(self, container: Container, command: list[str]) -> subprocess.Popen[bytes]:
        """Runs `command` as the container would run it. Its output goes to the host's log."""
        steps = [["mount", "-t", "tmpfs", "tmpfs", path] for path in ["/var/lib", "/run"]]
        names = [Mount(self.directory / it, f"/etc/{it}") for it in ["hosts", "nsswitch.conf"]]
        for mount in names + container.mounts:
            if mount.source.is_dir():
                steps.append(["mkdir", "-p", mount.target])
            elif not mount.target.startswith("/etc/"):
                steps.append(["touch", mount.target])
            access = "ro" if mount.is_read_only else "rw"
            steps.append(["mount", "-o", f"bind,{access}", str(mount.source), mount.target])
        if container.has_read_only_root:
            steps += [["mount", "-o", "remount,bind,ro", it] for it in ["/", "/var/lib", "/run"]]
        user, group = instruction("USER").split(":")
        steps.append(["exec", "unshare", f"--map-user={user}", f"--map-group={group}", *command])
        script = " && ".join(map(shlex.join, steps))
        path = {"PATH": f"{BINARY.parent}:{os.environ['PATH']}"}
        with (self.directory / f"{container.host}.log").open("a") as log:
            process = subprocess.Popen(
                ["ip", "netns", "exec", container.host, "sh", "-c", script],
                env=path | image_environment() | container.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def execute(self, container: Container, *command: str) -> None:
        """Like `docker exec`. It must succeed."""
        code = self.start(container, list(command)).wait(2 * PATIENCE_SECONDS)
        self.assertEqual(code, 0, f"{command}: {self.log(container.host)}")

    def log(self, host: str) -> str:
        return (self.directory / f"{host}.log").read_text()

    def get(self, host: str, port: int, path: str) -> tuple[int, str]:
        """An HTTP probe from outside the host. The status is 0 if nothing answers."""
        connection = http.client.HTTPConnection(self.addresses[host], port, timeout=10)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        except OSError:
            return 0, ""
        finally:
            connection.close()


def entry_point() -> list[str]:
    return list(json.loads(instruction("ENTRYPOINT")))
