"""The commands of a page, and a terminal to type them into."""

import re
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from machines import TIMEOUT_SECONDS, Lab, wait_until

ROOT = Path(__file__).resolve().parents[2]

# A reader leaves these running, in a terminal of their own.
ENDLESS = re.compile(
    r"^(?!.*\| head)(.*epochring (?:up|tail)\b[^#\n]*|.* -- up\b[^#\n]*).*$", re.MULTILINE
)

# A page says to give these a moment.
REPEATABLE = re.compile(r"epochring graph show")


@dataclass
class Step:
    """A block of `sh`, and the lines of the block of `text` after it."""

    commands: str
    expected: list[str]


def steps(page: str, section: str | None = None) -> list[Step]:
    text = (ROOT / page).read_text()
    if section:
        text = text.split(f"\n## {section}\n")[1].split("\n## ")[0]
    found: list[Step] = []
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL):
        if language == "sh":
            found.append(Step(block, []))
        elif language == "text":
            found[-1].expected += block.splitlines()
    if not found:
        raise SystemExit(f"{page} has no commands")
    return found


def shows(output: str, line: str) -> bool:
    """`…` stands for anything, and a space for any run of them."""
    parts = (r"\s+".join(map(re.escape, part.split())) for part in line.split("…"))
    return re.search(".*".join(parts), output) is not None


class Terminal:
    """One shell on a machine, which ends at the first command that fails."""

    def __init__(self, lab: Lab, machine: str) -> None:
        self.screen, self.typed = lab.home / machine / "screen", 0
        with self.screen.open("w") as screen:
            out = screen.fileno()
            command = "exec bash -e -O expand_aliases"
            self.shell = lab.start(machine, command, stdin=subprocess.PIPE, stdout=out, stderr=out)

    def text(self) -> str:
        return self.screen.read_text(errors="replace")

    def type(self, commands: str) -> None:
        self.typed += 1
        prompt = f"[{self.typed}]$"
        commands = ENDLESS.sub(r"\1 </dev/null &", commands)
        print(f"{{ {commands}\n}} </dev/null\necho '{prompt}'", file=self.shell.stdin, flush=True)
        wait_until(commands, lambda: prompt in self.text() or self.shell.poll() is not None)
        if self.shell.poll() is not None:
            raise SystemExit(f"this failed:\n{commands}\n{self.text()[-3000:]}")

    def follow(self, step: Step) -> None:
        before, deadline = len(self.text()), time.monotonic() + TIMEOUT_SECONDS / 2
        self.type(step.commands)
        if re.search(r"(epochring|--) up\b", step.commands):
            step.expected.append("epochring is up")
        while missing := [it for it in step.expected if not shows(self.text()[before:], it)]:
            if time.monotonic() > deadline:
                raise SystemExit(f"{step.commands}did not show {missing}:\n{self.text()[-3000:]}")
            time.sleep(0.2)
            if REPEATABLE.match(step.commands):
                self.type(step.commands)
