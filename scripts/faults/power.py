"""Power cuts, by the preloaded library of the pipeline tests, which logs what each fsync covers."""

import os
import random
import shutil
import subprocess
from pathlib import Path

SOURCE = Path(__file__).parents[2] / "tests/pipeline/support/faults.c"

# Names and their inodes, with zero for a folder.
Listing = dict[str, int]


def build(home: Path) -> Path:
    library = home / "faults.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, SOURCE, "-ldl"], check=True)
    return library


def listing(folder: Path) -> Listing:
    return {it.name: 0 if it.is_dir() else it.stat().st_ino for it in folder.iterdir()}


class Journal:
    """What has reached the disk of one folder. It starts with all that the folder has now."""

    def __init__(self, folder: Path, library: Path) -> None:
        self.folder, self.kept = folder, folder.with_suffix(".journal")
        self.env = {**os.environ, "LD_PRELOAD": str(library), "FAULTS": str(self.kept)}
        self.sizes: dict[int, int] = {}
        self.folders: dict[Path, Listing] = {}
        if self.kept.exists():
            shutil.rmtree(self.kept)
        self.kept.mkdir()
        (self.kept / "journal").touch()
        folder.mkdir(exist_ok=True)
        for path in [folder, *folder.rglob("*")]:
            if path.is_dir():
                self.folders[path] = listing(path)
            else:
                self.sizes[path.stat().st_ino] = path.stat().st_size
                (self.kept / str(path.stat().st_ino)).hardlink_to(path)

    def cut_power(self, chance: random.Random) -> int:
        """For after its process is killed. Returns how many bytes had not been fsynced."""
        # The kill may have cut the last line short, and then its fsync has not returned.
        for line in (self.kept / "journal").read_text().split("\n")[:-1]:
            kind, first, *rest = line.split("\t")
            if kind == "file":
                self.sizes[int(first)] = int(rest[0])
            else:
                self.folders[Path(first)] = dict(zip(rest[::2], map(int, rest[1::2]), strict=True))
        after = self.folder.with_suffix(".after")
        unsynced = self.restore(self.folder, after, chance)
        shutil.rmtree(self.folder)
        after.rename(self.folder)
        return unsynced

    def restore(self, folder: Path, to: Path, chance: random.Random) -> int:
        to.mkdir()
        # A folder's later changes may have reached the disk, or not.
        is_current = folder.exists() and chance.random() < 0.5
        entries, unsynced = listing(folder) if is_current else self.folders.get(folder, {}), 0
        for name, inode in entries.items():
            if inode == 0:
                unsynced += self.restore(folder / name, to / name, chance)
                continue
            kept = self.kept / str(inode)
            data = (kept if kept.exists() else folder / name).read_bytes()
            synced = min(self.sizes.get(inode, 0), len(data))
            end = chance.choice([synced, chance.randint(synced, len(data))])
            (to / name).write_bytes(data[:end].ljust(chance.choice([end, len(data)]), b"\0"))
            unsynced += len(data) - synced
        return unsynced
