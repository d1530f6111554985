"""Running tools on this repository, and copying it as a new user would get it."""

import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def call(*command, **options):
    """Run a tool to its end, and return what it printed."""
    options.setdefault("stderr", subprocess.PIPE)
    words = list(map(str, command))
    done = subprocess.run(words, stdout=subprocess.PIPE, text=True, timeout=900, check=False, **options)
    assert done.returncode == 0, f"{' '.join(words)}\n{done.stdout[-3000:]}\n{(done.stderr or '')[-3000:]}"
    return done.stdout


def copy_work_tree(folder):
    """Copy what a commit of everything would hold: no environment, build output or cache."""
    names = call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in names.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder
