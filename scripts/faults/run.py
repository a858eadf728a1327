#!/usr/bin/env python3
"""Drives five nodes and two relocators through random faults, and then runs check.py.

The seed decides every fault, its victims and its length. Faults overlap, but at most two copies
of a key are destroyed before the ring gets time to heal. Needs Linux, cc, ip, unshare and nsenter.
"""

import argparse
import json
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import lab
import power
from lab import Host, wait_until
from load import UDP_PORT, Load

NODES_MIN, NODES_MAX = 5, 7
DISKS_LOST_MAX = 2
QUIET_TRIES = 6
COMPACTION_SECONDS_MAX = 60
# Compaction leaves the commit records of so many seconds under their own keys.
COMMITS_KEPT_SECONDS = 40
# Small segments and a low rate make closing, rewriting and long moves part of every run.
NODE_FLAGS = ["--listen=0.0.0.0:8098", "--insecure", "--segment-size=256KB", "--repair-rate=2MB"]

Undo = Callable[[], None]


class Run:
    def __init__(self, binary: str, home: Path, seed: int) -> None:
        self.binary, self.home, self.chance = binary, home, random.Random(seed)
        self.library = power.build(home)
        self.nodes = [Host(f"n{n}", home, 8098, self.library) for n in range(1, NODES_MIN + 1)]
        self.relocators = [Host(name, home, 8515) for name in ("r1", "r2")]
        self.leaving: list[Host] = []
        self.active: list[tuple[int, Undo]] = []
        self.compactors: list[subprocess.Popen[bytes]] = []
        self.busy: set[str] = set()
        self.disks_lost, self.has_rot, self.nodes_made = 0, False, NODES_MIN
        self.load = Load(binary, home, self.cluster)

    def cluster(self) -> str:
        return ",".join(node.url for node in list(self.nodes))

    def start(self) -> None:
        founders = ",".join(f"{node.name}={node.url}" for node in self.nodes)
        for node in self.nodes:
            self.start_node(node, f"--ring={founders}")
        self.await_calm()
        for host in self.relocators:
            self.start_relocator(host)
        self.load.start(self.relocators)

    def start_node(self, node: Host, flag: str) -> None:
        node.command = [self.binary, "node", f"--name={node.name}", flag, *NODE_FLAGS]
        node.start()

    def start_relocator(self, host: Host) -> None:
        listen = [f"--udp={host.address}:{UDP_PORT}", f"--http={host.address}:8515"]
        host.command = [self.binary, "relocator", f"--name={host.name}", "--insecure", *listen]
        host.command.append(f"--cluster={self.cluster()}")
        host.start()

    def order(self, *arguments: str) -> None:
        command = [self.binary, "cluster", *arguments, "--cluster", self.cluster()]
        done = subprocess.run(command, check=False, capture_output=True, text=True, timeout=900)
        if done.returncode != 0:
            raise RuntimeError(f"cluster {' '.join(arguments)}: {done.stderr}")

    def await_calm(self) -> None:
        def is_calm(node: Host) -> bool:
            node.check_alive()
            status = node.status()
            return bool(
                status
                and status["phase"] == "member"
                and not (status["ring"]["is_moving"] or status["tasks"] or status["suspects"])
            )

        wait_until("the ring is calm", lambda: all(map(is_calm, self.nodes)))

    def undo(self, step: float) -> None:
        due = [undo for ends, undo in self.active if ends <= step]
        self.active = [(ends, undo) for ends, undo in self.active if ends > step]
        for undo in due:
            undo()

    def heal(self) -> None:
        self.undo(float("inf"))
        self.await_calm()
        if self.has_rot:
            self.order("repair")
        while self.leaving:
            self.leaving.pop().scrap()
        self.disks_lost, self.has_rot = 0, False

    def pick(self, hosts: list[Host], count: int) -> list[Host]:
        """Some that no other fault has stopped. They are busy until `release`."""
        free = [host for host in hosts if host.name not in self.busy]
        if not free:
            self.undo(float("inf"))
            free = hosts
        victims = self.chance.sample(free, min(count, len(free)))
        self.busy.update(host.name for host in victims)
        return victims

    def release(self, victims: list[Host], revive: Callable[[Host], None]) -> tuple[str, Undo]:
        def undo() -> None:
            for host in victims:
                revive(host)
                self.busy.remove(host.name)

        return " ".join(host.name for host in victims), undo

    def spend_a_disk(self) -> Host:
        if self.disks_lost == DISKS_LOST_MAX:
            self.heal()
        self.disks_lost += 1
        return self.pick(self.nodes, 1)[0]

    def kill(self) -> tuple[str, Undo]:
        victims = self.pick(self.nodes, self.chance.choice([1, 1, 1, 2, 2, NODES_MAX]))
        for node in victims:
            node.end()
        return self.release(victims, Host.start)

    def kill_relocator(self) -> tuple[str, Undo]:
        def revive(host: Host) -> None:
            self.start_relocator(host)
            self.load.attach(host)

        [host] = self.pick(self.relocators, 1)
        self.load.detach(host)
        host.end()
        return self.release([host], revive)

    def pause(self) -> tuple[str, Undo]:
        victims = self.pick(self.nodes + self.relocators, self.chance.choice([1, 1, 2]))
        for host in victims:
            host.send(signal.SIGSTOP)
        return self.release(victims, lambda host: host.send(signal.SIGCONT))

    def partition(self) -> tuple[str, Undo]:
        """Cuts a few hosts off from the rest, or from only some of the rest."""
        hosts = self.chance.sample(self.nodes + self.relocators, len(self.nodes) + 2)
        few = self.chance.randint(1, 3)
        left, right = hosts[:few], hosts[few : self.chance.choice([few + 2, len(hosts)])]
        for ours, theirs in ((left, right), (right, left)):
            for host in ours:
                host.lose_packets_to(theirs)

        def undo() -> None:
            for host in left + right:
                host.reconnect()

        return " | ".join(" ".join(host.name for host in side) for side in (left, right)), undo

    def wipe(self) -> tuple[str, Undo]:
        node = self.spend_a_disk()
        node.end()
        shutil.rmtree(node.dir)
        return self.release([node], Host.start)

    def corrupt(self) -> tuple[str, Undo]:
        node, chance = self.spend_a_disk(), random.Random(self.chance.random())
        how = self.chance.choice(["flip-live", "flip", "cut", "unlink", "index", "no-index"])
        if how != "flip-live":
            node.end(self.chance.choice([signal.SIGKILL, signal.SIGTERM]))
        self.has_rot = True
        files = sorted(node.dir.glob("index/*.keys" if how == "index" else "segments/*.seg"))
        for path in chance.sample(files, min(3, len(files))):
            damage(path, how, chance)
        if how == "no-index":
            shutil.rmtree(node.dir / "index")
        _, undo = self.release([node], lambda host: None if host.process else host.start())
        return f"{node.name} {how}", undo

    def compact(self) -> tuple[str, Undo]:
        """One compactor or two, which the next faults fall into. Half are killed in mid-step."""
        command = [self.binary, "cluster", "compact", "--cluster", self.cluster()]
        count, is_killed = self.chance.choice([1, 2]), self.chance.random() < 0.5
        # A compactor waits two seconds before its first step.
        seconds = self.chance.uniform(2, 3.5) if is_killed else COMPACTION_SECONDS_MAX
        with (self.home / "compactors.log").open("ab") as log:
            limited = ["timeout", "--signal=KILL", f"{seconds:.3f}", *command]
            self.compactors += [subprocess.Popen(limited, stderr=log) for _ in range(count)]
        return f"{count}, killed after {seconds:.1f} s" if is_killed else f"{count}", lambda: None

    def cut_power(self) -> tuple[str, Undo]:
        """Of a few nodes or of all, while a compactor is at work."""
        victims = self.pick(self.nodes, self.chance.choice([1, 2, NODES_MAX, NODES_MAX]))
        self.compact()
        time.sleep(self.chance.uniform(2, 4))
        for node in victims:
            node.send(signal.SIGSTOP)
        chance, unsynced = random.Random(self.chance.random()), 0
        for node in victims:
            node.end()
            unsynced += node.journal.cut_power(chance) if node.journal else 0
        names, undo = self.release(victims, Host.start)
        return f"{names}, with {unsynced} bytes not fsynced", undo

    def compact_all(self) -> None:
        """Notes which records must still be on the disks, and reads everything again."""
        self.order("compact")
        url = f"{self.nodes[0].url}/buckets/block-catalog/keys?keys=true"
        with lab.DIRECT.open(url, timeout=60) as answer:
            names = json.load(answer)["keys"]
        # Only what the catalog lists counts. A node that was down may keep a block that was retired.
        blocks = [f"block-catalog\0{name}" for name in names]
        blocks += [f"event-blocks\0{name}" for name in names if name.startswith("e")]
        kept = {"blocks": blocks, "commits_from": int(time.time()) - COMMITS_KEPT_SECONDS}
        (self.home / "compacted.json").write_text(json.dumps(kept))
        self.load.read_range("all-compacted", self.relocators[0], 0, int(time.time()) + 60)

    def new_node(self) -> Host:
        self.nodes_made += 1
        node = Host(f"n{self.nodes_made}", self.home, 8098, self.library)
        self.start_node(node, "--join")
        return node

    def resize(self) -> tuple[str, Undo]:
        """Only starts the move, so that the next faults fall into it."""
        self.heal()
        choices = ["replace"] + ["join"] * 2 * (len(self.nodes) < NODES_MAX)
        how = self.chance.choice(choices + ["leave", "remove"] * (len(self.nodes) > NODES_MIN))
        old = None if how == "join" else self.nodes.pop(self.chance.randrange(len(self.nodes)))
        new = self.new_node() if how in ("join", "replace") else None
        if old and how == "leave":
            self.leaving.append(old)
        elif old:
            old.scrap()
            self.disks_lost += 1
        command = ["leave", "--force"] if how == "remove" else [how]
        command += ([old.name] if old else []) + ([new.url] if new else [])
        self.order(*command, "--no-wait")
        self.nodes += [new] if new else []
        return " ".join([how, *(host.name for host in (old, new) if host)]), lambda: None

    def inflict(self, faults: int) -> Counter[str]:
        kinds = [self.kill, self.kill_relocator, self.pause, self.partition]
        kinds += [self.wipe, self.corrupt, self.resize, self.compact, self.cut_power]
        # Dealt from a deck, so that a short run has every kind.
        deck: list[Callable[[], tuple[str, Undo]]] = []
        counts: Counter[str] = Counter()
        for step in range(faults):
            deck = deck or self.chance.sample(kinds, len(kinds))
            fault = deck.pop()
            what, undo = fault()
            print(f"{time.strftime('%T')} fault {step + 1}: {fault.__name__} {what}", flush=True)
            counts[fault.__name__] += 1
            self.active.append((step + self.chance.choice([0, 0, 1, 2]), undo))
            time.sleep(self.chance.uniform(0.3, 4))
            self.undo(step)
            for host in self.nodes + self.relocators:
                host.check_alive()
        return counts

    def finish(self, followed: Path) -> bool:
        """Says whether repair and the follower came to rest."""
        self.heal()
        self.load.stop()
        wait_until("the spools are drained", self.load.is_all_stored)
        self.load.write_acknowledgements()
        for host in self.relocators:
            host.end(signal.SIGTERM)
        self.load.read_range("all", self.relocators[0], 0, int(time.time()) + 60)
        for compactor in self.compactors:
            compactor.wait()
        self.compact_all()
        (self.home / "nodes.txt").write_text("".join(f"{node.name}\n" for node in self.nodes))

        def count_work() -> tuple[object, ...]:
            statuses = [node.status() or {} for node in self.nodes]
            return *(status["work"]["copies_sent"] for status in statuses), followed.stat().st_size

        def is_quiet() -> bool:
            before = count_work()
            time.sleep(10)
            return count_work() == before

        return any(is_quiet() for _ in range(QUIET_TRIES))

    def scrap(self) -> None:
        self.load.done.set()
        for compactor in self.compactors:
            compactor.terminate()
        for host in self.nodes + self.leaving + self.relocators:
            host.scrap()


def damage(path: Path, how: str, chance: random.Random) -> None:
    try:
        with path.open("r+b") as file:
            size = file.seek(0, 2)
            if how == "unlink":
                path.unlink()
            elif how == "cut":
                file.truncate(max(0, size - chance.choice([9, 100, 5000])))
            elif how != "no-index":
                for at in (chance.randrange(size) for _ in range(5)):
                    file.seek(at)
                    byte = file.read(1)[0]
                    file.seek(at)
                    file.write(bytes([byte ^ 1 << chance.randrange(8)]))
    except FileNotFoundError:
        print(f"{path.name} was compacted away before it could be damaged")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--binary", type=Path, default=Path("target/release/epochring"))
    parser.add_argument("--keep", action="store_true", help="keep the folder of a run that passes")
    arguments = parser.parse_args()
    if not arguments.binary.is_file():
        parser.error(f"there is no {arguments.binary}; run `cargo build --release`")
    lab.enter()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))

    home = Path(tempfile.mkdtemp(prefix="epochring-faults-"))
    print(f"seed {arguments.seed}, in {home}", flush=True)
    run = Run(shutil.copy(arguments.binary, str(home)), home, arguments.seed)
    follower = None
    try:
        run.start()
        tail = [run.binary, "tail", f"--from={run.load.began}", "--cluster", run.cluster()]
        with (home / "followed.jsonl").open("w") as out, (home / "follower.log").open("w") as log:
            follower = subprocess.Popen(tail, stdout=out, stderr=log)
        counts = run.inflict(arguments.faults)
        has_settled = run.finish(home / "followed.jsonl")
    finally:
        if follower:
            follower.kill()
        run.scrap()

    print(", ".join(f"{count} {kind}" for kind, count in sorted(counts.items())), flush=True)
    checker = [sys.executable, str(Path(__file__).with_name("check.py")), str(home)]
    verdict = subprocess.run(checker, check=False, timeout=3600).returncode
    if not has_settled:
        print("repair never came to rest")
        return 1
    if verdict == 0 and not arguments.keep:
        shutil.rmtree(home)
    return verdict


if __name__ == "__main__":
    sys.exit(main())
