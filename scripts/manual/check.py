#!/usr/bin/env python3
"""Installs the Debian package on new machines, and follows the manual there. It needs root."""

import argparse
import os
import re
import shutil
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from machines import TIMEOUT_SECONDS, Lab, enter, wait_until
from pages import ROOT, Step, Terminal, steps

NODES = ["a.example", "b.example", "c.example"]
MACHINES = [*NODES, "in.example", "app.example", "laptop", "readme", "tutorial", "archive"]
EVENTS_A_SECOND = 2000
EVENTS_A_WRITE = 100

MAIN_JOB = """epochring substream add doubled --jq '.n * 2'
    echo '{"n":21}' | epochring send --ack stored
    test "$(epochring read --substream doubled --fallback wait)" = 42"""


def readme(lab: Lab) -> None:
    terminal = Terminal(lab, "readme")
    for step in steps("README.md"):
        terminal.follow(step)
    if '{"id":7,"cents":12500}' not in terminal.text():
        raise SystemExit(f"the README's substream gave nothing:\n{terminal.text()}")


def tutorial(lab: Lab) -> None:
    terminal = Terminal(lab, "tutorial")
    for step in steps("docs/getting-started/tutorial.md"):
        terminal.follow(step)


def package(lab: Lab) -> None:
    """The package's own settings and unit run the main job, and a purge leaves only the data."""
    terminal = Terminal(lab, "app.example")
    terminal.type(
        f"""epochring config check /etc/epochring/epochring.toml
        systemd-analyze verify epochring@node.service
        man -w epochring epochring-sql epochring-substream-add epochring-query
        bash -n /usr/share/bash-completion/completions/epochring
        systemctl enable --now epochring@up
        until test -e /var/lib/epochring/up/cluster.json; do sleep 0.1; done
        {MAIN_JOB}
        kill "$(cat /run/epochring@up.pid)" && flock /run/epochring@up.lock true
        dpkg --purge epochring
        test ! -e /etc/epochring -a -d /var/lib/epochring/up/node-1"""
    )


def archive(lab: Lab) -> None:
    """With the package gone, the archive's program runs the main job."""
    terminal = Terminal(lab, "archive")
    terminal.type(
        """dpkg --purge epochring
        tar -xzf "$LAB/epochring.tar.gz" --strip-components 1 -C /usr/local
        PATH=/usr/local/bin:$PATH
        epochring config check /usr/local/share/doc/epochring/packaging/epochring.toml"""
    )
    terminal.follow(Step("epochring up", []))
    terminal.type(MAIN_JOB)


def several_machines(lab: Lab) -> str:
    """Sends from before the rolling restart until after it. The consumer must get each once."""
    *setting_up, restart = steps("docs/operations/running.md", "Several machines")
    terminal = Terminal(lab, "laptop")
    for step in setting_up:
        terminal.follow(step)

    def consumed() -> Counter[int]:
        return Counter(map(int, re.findall(r'\{"id":(\d+)\}', terminal.text())))

    send = f". ./epochring.env && exec epochring send --rate {EVENTS_A_SECOND}"
    sender = lab.start("app.example", send, stdin=subprocess.PIPE)
    with ThreadPoolExecutor() as pool:
        sent, is_loaded = 1, True

        def load() -> None:
            nonlocal sent
            while is_loaded:
                numbers = range(sent, sent + EVENTS_A_WRITE)
                lines = "".join(f'{{"type":"order","id":{n}}}\n' for n in numbers)
                print(lines, end="", file=sender.stdin, flush=True)
                sent = numbers.stop

        loading = pool.submit(load)
        try:
            wait_until("the load arrives", lambda: len(consumed()) > EVENTS_A_SECOND)
            terminal.follow(restart)
            after = sent + 2 * EVENTS_A_SECOND
            wait_until("the load goes on", lambda: sent > after or loading.done())
        finally:
            is_loaded = False
    loading.result()
    sender.communicate(timeout=TIMEOUT_SECONDS)
    with suppress(TimeoutError):
        wait_until("all has come", lambda: len(consumed()) >= sent)
    counts = consumed()
    lost = sum(number not in counts for number in range(sent))
    doubled = sum(count > 1 for count in counts.values())
    if sender.returncode != 0 or lost or doubled:
        raise SystemExit(f"of {sent} events, {lost} were lost and {doubled} doubled")
    terminal.type(f'test "$(epochring read | wc -l)" = {sent}')
    return f"{sent} events across a rolling restart, none lost or doubled"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", type=Path, help="from scripts/package.sh")
    parser.add_argument("package", type=Path, help="from it too")
    args = parser.parse_args()
    home = enter()
    data = Path(os.environ.get("EPOCHRING_TEST_DATA", ROOT.parent / "shared/data"))
    shutil.copy(data / "access/elastic_apache_combined.log", home / "access.log")
    shutil.copy(args.archive, home / "epochring.tar.gz")
    lab = Lab(home, args.package, MACHINES)
    try:
        with ThreadPoolExecutor() as pool:
            beside = [pool.submit(check, lab) for check in (readme, tutorial, archive)]
            print(several_machines(lab))
            package(lab)
            for check in beside:
                check.result()
    except BaseException:
        for log in home.glob("*/epochring@*.log"):
            print(f"--- {log.relative_to(home)}\n{log.read_text()[-1500:]}")
        raise
    print("the README, the tutorial, several machines and both packages work as written")


if __name__ == "__main__":
    main()
