"""The folder of a plan's run, which --out names.

    report.html       the report
    results/          each command's result as --json prints it, numbered in the plan's order
    NAME              the same again, for a line with --out NAME
    .fedlsq/          what lets a run go on: a record of each job, and the list of the files above

The first three always belong to the latest run. The records are filed by what was asked, and not by the line
that asked it, so a plan can be edited between runs.
"""

import hashlib
import json
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BaseModel, Field

from fedlsq.messages.jobs import spec_text
from fedlsq.orchestrator.plans.plan import PlanLine
from fedlsq.services.folder import lock_file
from fedlsq.shards.atomic import remove_drafts, write_atomically
from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.errors import InputError

FORMAT_VERSION = 1
REPORT = "report.html"
_RESULTS = "results"
_RECORDS = ".fedlsq"
# No line may save under one of these names.
OWN_NAMES = (REPORT, _RESULTS, _RECORDS)


class _Stored(BaseModel):
    """The base of what is kept in the records' folder."""

    format_version: int = FORMAT_VERSION


S = TypeVar("S", bound=_Stored)


class JobRecord(_Stored):
    """What is known of one job from earlier runs."""

    # Set from just before the job is submitted to a study until its end has been recorded. The server takes
    # a second submission with the same token for the same job.
    token: str | None = None
    # The latest answer as a study stores it, the data that it is of, and the fedlsq that asked for it.
    result: dict[str, Any] | None = None
    data_versions: dict[str, str] = Field(default_factory=dict)
    fedlsq_version: str = ""


class _Written(_Stored):
    """The files that the latest run wrote, or was going to."""

    names: list[str] = Field(default_factory=list)


def result_names(line: PlanLine) -> list[str]:
    """The files in the folder that get a line's result."""
    numbered = f"{_RESULTS}/{line.position:03}-{line.kind}.json"
    return [numbered] if line.saves is None else [numbered, line.saves]


class PlanFolder:
    """Reads and writes a run's folder. Inside a `with` block, no other run can use it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._records = path / _RECORDS

    def __enter__(self) -> Self:
        try:
            self._records.mkdir(parents=True, exist_ok=True)
            (self.path / _RESULTS).mkdir(exist_ok=True)
            self._lock = lock_file(self._records / "lock")
        except OSError as error:
            raise InputError(f"cannot make {error.filename}: {error.strerror}") from error
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"another `fedlsq run` is using {self.path}: wait for it, or give another --out"
                ) from None
            raise InputError(f"cannot lock {self.path}: {error}") from error
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def start_afresh(self, names: list[str]) -> None:
        """Remove the last run's report and results, and note the `names` that this run is going to write.

        Even if this run is killed, nothing is then left that could be taken for the result of another line.
        """
        listing = self._records / "written.json"
        for name in [*self._read(listing, _Written).names, *names]:
            path = self.path / name
            # The list may have come with a folder from someone else, and must not reach outside it.
            if path.parent in (self.path, self.path / _RESULTS):
                remove_drafts(path)
                with suppress(OSError, ValueError):
                    path.unlink()
        _write(listing, _Written(names=names).model_dump_json())

    def record(self, spec: Spec) -> JobRecord:
        """The record of a job, which is empty if it has never been asked."""
        return self._read(self._record_path(spec), JobRecord)

    def keep(self, spec: Spec, record: JobRecord) -> None:
        remove_drafts(self._record_path(spec))
        _write(self._record_path(spec), json.dumps(vars(record), allow_nan=False))

    def write(self, name: str, text: str) -> Path:
        _write(self.path / name, text)
        return self.path / name

    def _record_path(self, spec: Spec) -> Path:
        return self._records / f"{hashlib.sha256(spec_text(spec).encode()).hexdigest()[:32]}.json"

    def _read(self, path: Path, model: type[S]) -> S:
        """Read a stored file. One that is absent or damaged counts as empty, so its job is asked again."""
        try:
            stored = json.loads(path.read_bytes())
            version = _Stored.model_validate(stored).format_version
            if version == FORMAT_VERSION:
                return model.model_validate(stored)
        except (OSError, ValueError, RecursionError):
            return model()
        raise InputError(
            f"{path} has format {version}, from a newer release of fedlsq: upgrade, or give another --out"
        )


def _write(path: Path, text: str) -> None:
    write_atomically(path, lambda stream: stream.writelines([text.encode(), b"\n"]))
