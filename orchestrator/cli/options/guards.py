"""How a site guards its rows, in a single run or in a study."""

import weakref
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from fedlsq.messages.study import STUDY_MARK
from fedlsq.orchestrator.cli.options.site import DataFlags
from fedlsq.orchestrator.cli.options.tables import LimitFlags, TableFlags
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.services.agent.answers import SiteAnswers
from fedlsq.services.agent.audit import Audit
from fedlsq.services.agent.service import fingerprint
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.services.network.keys import Credentials, read_folder
from fedlsq.shards.locations import Location
from fedlsq.solvers.errors import InputError


@dataclass(frozen=True)
class GuardFlags:
    audit: Annotated[
        Path | None,
        Option(metavar="FILE", help="Log what was asked, and the kind and size of what was sent."),
    ] = None
    secure_sum: Annotated[bool, Option("--secure-sum", help="Refuse to send a sum that is not masked.")] = (
        False
    )
    peers: Annotated[
        Path | None,
        Option(metavar="DIR", help="Mask only with the sites whose *.pub are here. Implies --secure-sum."),
    ] = None
    all_peers: Annotated[
        bool, Option("--all-peers", help="Refuse a run in which an agent from --peers takes no part.")
    ] = False
    show_pattern: Annotated[
        bool, Option("--show-pattern", help="Under masks, let ipg-sparse see which columns share a row.")
    ] = False
    study: Annotated[
        Path | None,
        Option(metavar="DIR", help="Stay for a study's many jobs, and keep the site's records here."),
    ] = None
    approve: Annotated[
        bool, Option("--approve", help="Each job waits until `fedlsq requests` accepts it.")
    ] = False
    strict_missing: Annotated[
        bool,
        Option(
            "--strict-missing", help="Refuse jobs that differ by a row or two even through missing values."
        ),
    ] = False
    pool_limits: Annotated[
        bool,
        Option("--pool-limits", help="Let the limits count the rows of all sites together. Needs --peers."),
    ] = False
    plans_only: Annotated[
        bool, Option("--plans-only", help="Answer only the jobs of plans that you have accepted.")
    ] = False

    def answers(
        self,
        data: Location,
        name: str,
        credentials: Credentials,
        reading: DataFlags,
        table: TableFlags,
        limits: LimitFlags,
    ) -> tuple[str, SiteAnswers]:
        """With the site's fingerprint."""
        masks = replace(self._masks(credentials), shows_pattern=self.show_pattern)
        if self.pool_limits and self.peers is None:
            raise InputError("--pool-limits needs --peers, or the server could pose as the other sites")
        if self.study is None:
            if self.pool_limits or self.plans_only:
                raise InputError("--pool-limits and --plans-only need --study DIR")
            if self.approve or self.strict_missing:
                raise InputError("--approve and --strict-missing need --study DIR")
            site = reading.open_site(data, name, table, limits, "any")
            audit = Audit(self.audit) if self.audit else None
            return fingerprint(site, credentials), SiteAnswers(
                name, lambda: site, log, masks=masks, audit=audit
            )
        # Every command loads this module, and few need these.
        from fedlsq.services.agent.requests import Requests
        from fedlsq.services.agent.site_data import SiteData
        from fedlsq.services.agent.store import open_site_database
        from fedlsq.services.agent.study_site import StudyRules, StudySite
        from fedlsq.services.folder import SITE_FILE, Claim

        with ExitStack() as stack:
            stack.callback(Claim(self.study, SITE_FILE).close)
            database = open_site_database(self.study)
            stack.callback(database.close)
            audit = Audit.for_agent(self.study, self.audit)
            folder = stack.pop_all()
        files = [path for path in (data, reading.rhs) if isinstance(path, Path) and not reading.dask]
        site_data = SiteData(
            partial(reading.open_site, data, name, table, limits, "plain"), files, database, log
        )
        rules = StudyRules(self.approve, self.strict_missing, self.pool_limits, self.plans_only)
        study = StudySite(name, site_data, Requests(database, audit), rules, masks, log)
        # This also runs when the process exits, and waits for a transaction that is under way.
        weakref.finalize(study, folder.close)
        return STUDY_MARK, SiteAnswers(name, lambda: study, log, masks=masks, audit=audit, study=study)

    def _masks(self, credentials: Credentials) -> MaskPolicy:
        if self.peers is None:
            if self.all_peers:
                raise InputError("--all-peers needs --peers")
            return MaskPolicy(self.secure_sum, credentials.own)
        if credentials.own is None:
            raise InputError("--peers needs --key")
        pinned = {key.name: key for key in read_folder(self.peers).values() if key.role in ("agent", "relay")}
        return MaskPolicy(True, credentials.own, pinned, self.all_peers or self.study is not None)
