"""A file is written whole or not at all."""

import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from fedlsq.shards.atomic import check_writable, write_atomically
from fedlsq.solvers.errors import InputError


def write_new(stream):
    stream.write(b"new")


def test_a_new_file_has_ordinary_permissions(tmp_path):
    write_atomically(tmp_path / "ours", write_new)
    (tmp_path / "plain").write_bytes(b"")
    assert (tmp_path / "ours").read_bytes() == b"new"
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_replacing_keeps_the_permissions_and_the_link(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_bytes(b"old")
    target.chmod(0o600)
    link.symlink_to(target)
    write_atomically(link, write_new)
    assert link.is_symlink()
    assert (target.read_bytes(), stat.S_IMODE(target.stat().st_mode)) == (b"new", 0o600)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure, raised):
    def fail(stream):
        stream.write(b"half")
        raise failure

    (tmp_path / "out").write_bytes(b"old")
    with pytest.raises(raised):
        write_atomically(tmp_path / "out", fail)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"out": b"old"}


def test_a_pipe_is_written_in_place(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    check_writable(tmp_path / "pipe")
    write_atomically(tmp_path / "pipe", write_new)
    assert os.read(reader, 10) == b"new"
    assert (tmp_path / "pipe").is_fifo()
    os.close(reader)


def test_standard_output_redirected_to_a_file_is_appended_to(tmp_path):
    code = (
        "from pathlib import Path; from fedlsq.shards.atomic import write_atomically;"
        "write_atomically(Path('/dev/stdout'), lambda stream: stream.write(b'new'))"
    )
    (tmp_path / "log").write_bytes(b"old ")
    with (tmp_path / "log").open("ab") as log:
        subprocess.run([sys.executable, "-c", code], stdout=log, check=True)
    assert (tmp_path / "log").read_bytes() == b"old new"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent/out", "folder does not exist"), (".", "is a folder"), ("file/out", "directory")],
)
def test_a_bad_target_is_found_before_and_at_writing(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)
    with pytest.raises(InputError, match=cause):
        write_atomically(tmp_path / name, write_new)


def test_checking_creates_nothing(tmp_path):
    check_writable(tmp_path / "out")
    check_writable(Path(os.devnull))
    assert not list(tmp_path.iterdir())
