"""Machines that are namespaces. Each has its own network, name, /etc, /usr, /var and /root."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

INSIDE = "EPOCHRING_MANUAL_LAB"
TIMEOUT_SECONDS = 120

# Writes go to the lab's folder, and never to this machine's own.
BOOT = """
for dir in etc usr var; do
    mkdir "$1/$dir" "$1/$dir.work"
    mount -t overlay -o "lowerdir=/$dir,upperdir=$1/$dir,workdir=$1/$dir.work" overlay "/$dir"
done
mkdir "$1/root" "$1/run"
mount --bind "$1/root" /root
mount --bind "$1/run" /run
mount --bind "$1/../hosts" /etc/hosts
hostname "${1##*/}"
ip link set lo up
echo $$ >"$1/pid.new" && mv "$1/pid.new" "$1/pid"
exec sleep infinity
"""


def enter() -> Path:
    """Starts this program again where it has no network, and where all ends when it does.

    That run gets the lab's folder, which this one then removes.
    """
    if INSIDE in os.environ:
        return Path(os.environ[INSIDE])
    with tempfile.TemporaryDirectory(prefix="epochring-manual-") as home:
        apart = ["--net", "--pid", "--mount-proc", "--kill-child"]
        command = ["unshare", *apart, sys.executable, *sys.argv]
        inner = subprocess.run(command, env={**os.environ, INSIDE: home}, check=False)
    sys.exit(inner.returncode)


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.1)


class Lab:
    def __init__(self, home: Path, package: Path, names: list[str]) -> None:
        self.home = home
        shutil.copytree(Path(__file__).parent / "shims", home / "shims")
        shutil.copy(package, home / "epochring.deb")
        addresses = {name: f"10.78.0.{number}" for number, name in enumerate(names, 1)}
        hosts = {"localhost": "127.0.0.1", **addresses}
        (home / "hosts").write_text("".join(f"{at} {name}\n" for name, at in hosts.items()))
        subprocess.run(["ip", "link", "add", "hub", "up", "type", "bridge"], check=True)
        for number, (name, address) in enumerate(addresses.items()):
            self.boot(name, f"v{number}", address)
        install = 'dpkg --force-unsafe-io --no-triggers -i "$LAB/epochring.deb" >/dev/null'
        installs = [self.start(name, install) for name in names]
        if any(process.wait() for process in installs):
            raise SystemExit("the package does not install")

    def boot(self, name: str, cable: str, address: str) -> None:
        folder = self.home / name
        folder.mkdir()
        apart = ["unshare", "--net", "--mount", "--uts"]
        pid = subprocess.Popen([*apart, "sh", "-ec", BOOT, "boot", str(folder)]).pid
        wait_until(f"{name} has booted", (folder / "pid").exists)
        plug = f"ip link add {cable} up master hub type veth peer name eth0 netns {pid}"
        subprocess.run(plug.split(), check=True)
        self.run(name, f"ip addr add {address}/24 dev eth0 && ip link set eth0 up")

    def start(self, name: str, command: str, **options: int) -> subprocess.Popen[str]:
        return subprocess.Popen(
            [str(self.home / "shims/ssh"), name, command],
            env={"LAB": str(self.home), "PATH": os.environ["PATH"]},
            stdin=options.get("stdin", subprocess.DEVNULL),
            stdout=options.get("stdout"),
            stderr=options.get("stderr"),
            text=True,
        )

    def run(self, name: str, command: str) -> str:
        process = self.start(name, command, stdout=subprocess.PIPE)
        output, _ = process.communicate(timeout=TIMEOUT_SECONDS)
        if process.returncode != 0:
            raise SystemExit(f"on {name}, this ended with {process.returncode}: {command}")
        return output
