"""A study site's data, read again between jobs: a file when it has changed, and any other always."""

import hmac
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

from fedlsq.services.agent.requests import site_secret
from fedlsq.services.folder import Database
from fedlsq.shards.matrix_site import MatrixSite
from fedlsq.shards.settling import read_settled
from fedlsq.shards.site import Site
from fedlsq.solvers.errors import InputError, PrivateInputError

if TYPE_CHECKING:
    from fedlsq.services.agent.memory import Memory
    from fedlsq.shards.table_site import TableSite


class SiteData:
    def __init__(
        self,
        open_site: Callable[[], Site],
        files: Sequence[Path],
        database: Database,
        log: Callable[[str], None],
    ) -> None:
        self._open_site, self._files, self._database, self._log = open_site, files, database, log
        self.version = ""
        self._read()

    def refresh(self, starts_job: bool) -> None:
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
        """Rows that stay on the disk could otherwise differ from one round to the next."""
        is_held = self.table_site is not None and self.table_site.table.in_memory
        if not is_held and self._stamp != self._stamps():
            raise InputError("its file changed during the job: ask again")

    def _read(self) -> None:
        # The stamps are those of the files as they were read, which is after any wait for their writer.
        stamp, site = read_settled(self._files, lambda: (self._stamps(), self._open_site()), True, self._log)
        version = hmac.digest(site_secret(self._database), site.digest(), "sha256").hex()[:16]
        if version == self.version and not self._files:
            return
        table_site: TableSite | None = None
        memory: Memory | None = None
        if not isinstance(site, MatrixSite):
            from fedlsq.services.agent import memory as memories

            table_site = cast("TableSite", site)
            memory = memories.Memory(
                self._database,
                table_site.table,
                table_site.visible,
                lambda text: self._log(f"warning: {text}"),
            )
        self.site, self.table_site, self.memory, self.version, self._stamp = (
            site,
            table_site,
            memory,
            version,
            stamp,
        )

    def _stamps(self) -> list[object]:
        stamps: list[object] = []
        for path in self._files:
            try:
                status = path.stat()
                stamps.append((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
            except OSError:
                stamps.append(None)
        return stamps
