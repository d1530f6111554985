"""A study site's data. Between jobs, a file is read again if it has changed, and a database always is."""

import hmac
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

from fedlsq.services.agent.store import fact, set_fact, site_secret
from fedlsq.services.folder import Database
from fedlsq.shards.matrix_site import MatrixSite
from fedlsq.shards.settling import read_settled
from fedlsq.shards.site import Site
from fedlsq.solvers.errors import InputError, PrivateInputError

if TYPE_CHECKING:
    from fedlsq.services.agent.memory import Memory
    from fedlsq.shards.table_site import TableSite

_ROWS_OF_LAST_JOB = "rows of the last job"


class SiteData:
    """The present version of a site's data. `files` are those that it is read from, if it is read from any.

    Attributes:
        database: The site's own store.
        site: The data, under the site's limits.
        table_site, memory: The same if it is a table, and the memory for it. Both are None for a matrix.
        version: A keyed hash of the data.
    """

    def __init__(
        self,
        open_site: Callable[[], Site],
        files: Sequence[Path],
        database: Database,
        log: Callable[[str], None],
    ) -> None:
        self._open_site = open_site
        self._files = files
        self.database = database
        self._log = log
        self.version = ""
        self._read()

    def refresh(self, starts_job: bool) -> None:
        """Read the data again if a file has changed, or if it is a database and a job is about to start."""
        if self._stamp == self._stamps() and (self._files or not starts_job):
            return
        before = self.version
        try:
            self._read()
        except InputError as error:
            cause = "its file has changed and" if self._files else "its data"
            raise PrivateInputError(str(error), f"{cause} cannot be read; its own log says why") from error
        if self.version != before:
            self._log(f"the data has changed, and is now version {self.version}")

    def check_unchanged(self) -> None:
        """Raise an error if rows that stay on the disk could differ from those of the round before."""
        is_held = self.table_site is not None and self.table_site.table.in_memory
        if not is_held and self._stamp != self._stamps():
            raise InputError("its file changed during the job: ask again")

    def has_lost_rows(self, job: int) -> bool:
        """Whether there are fewer rows for this job than for the last one that took sums."""
        rows, job_after_loss = self._last_job()
        return self._row_count < rows or job == job_after_loss

    def note_rows_used(self, job: int) -> None:
        """Record that a job takes sums over the present rows."""
        rows, _ = self._last_job()
        if self._row_count != rows:
            job_after_loss = job if self._row_count < rows else None
            set_fact(self.database, _ROWS_OF_LAST_JOB, json.dumps([self._row_count, job_after_loss]).encode())

    def _last_job(self) -> tuple[int, int | None]:
        """Return the rows that the last job had, and the job that first had so few, if rows were lost."""
        rows, job_after_loss = json.loads(fact(self.database, _ROWS_OF_LAST_JOB) or "[0, null]")
        return rows, job_after_loss

    def _read(self) -> None:
        # The stamps are those of the files as they were read, which is after any wait for their writer.
        stamp, site = read_settled(self._files, lambda: (self._stamps(), self._open_site()), True, self._log)
        version = hmac.digest(site_secret(self.database), site.digest(), "sha256").hex()[:16]
        if version == self.version and not self._files:
            return
        table_site = None if isinstance(site, MatrixSite) else cast("TableSite", site)
        memory = None if table_site is None else self._memory_of(table_site)
        self._row_count: int = (
            site.rows(None).count if memory is None else memory.cohorts.current.rows.bit_count()
        )
        self.site: Site = site
        self.table_site: TableSite | None = table_site
        self.memory: Memory | None = memory
        self.version = version
        self._stamp: list[object] = stamp
        rows_before, _ = self._last_job()
        if self._row_count < rows_before:
            self._log(
                f"warning: the data has {self._row_count:,} rows, and had {rows_before:,} for the last job: "
                "check that the export is whole"
            )

    def _memory_of(self, table_site: "TableSite") -> "Memory":
        # A site with a matrix need not load pandas.
        from fedlsq.services.agent.cohorts import Cohorts
        from fedlsq.services.agent.memory import Memory

        def warn(text: str) -> None:
            self._log(f"warning: {text}")

        cohorts = Cohorts(self.database, table_site.table, table_site.visible, warn)
        return Memory(self.database, cohorts, table_site.limits.min_level_rows)

    def _stamps(self) -> list[object]:
        """What the file system says of each file. It differs once the file has been written or replaced."""
        stamps: list[object] = []
        for path in self._files:
            try:
                status = path.stat()
                stamps.append((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
            except OSError:
                stamps.append(None)
        return stamps
