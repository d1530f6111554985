"""`fedlsq.connect`, with which an analyst asks a study from Python."""

import asyncio
import os
import sys
from collections.abc import Generator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias, TypeVar, Unpack, overload

import pandas as pd

from fedlsq.applying import ModelOrFile, Values, spec_for_model
from fedlsq.background import BackgroundCall, Work
from fedlsq.describing import frame_or_check
from fedlsq.keywords import DescribeKeywords, FitKeywords, SurvivalKeywords
from fedlsq.messages.text import job_title, printable
from fedlsq.orchestrator.jobs.catalogue import make_job, outcome_of
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.plans.in_study import run_in_study
from fedlsq.orchestrator.plans.result import PlanResult
from fedlsq.orchestrator.results.applied.margins import Margins
from fedlsq.orchestrator.results.applied.validation import Validation
from fedlsq.orchestrator.results.check import Check, DescriptionCheck
from fedlsq.orchestrator.results.description import Description
from fedlsq.orchestrator.results.model import Model
from fedlsq.orchestrator.results.result import Result
from fedlsq.orchestrator.results.survival import Survival
from fedlsq.returning import with_warnings_issued
from fedlsq.running import Place, prepared
from fedlsq.services.analyst import Analyst, AnalystSettings
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials, read_public, read_secret
from fedlsq.services.rounds.policy import SERVER_TIMEOUT, check_seconds
from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.shards.jobs.margins import MarginsSpec
from fedlsq.shards.jobs.saved_model import M
from fedlsq.shards.jobs.spec import Spec
from fedlsq.shards.jobs.survival import SurvivalSpec
from fedlsq.shards.jobs.validate import ValidateSpec
from fedlsq.shards.text.options import split_names
from fedlsq.solvers.errors import InputError
from fedlsq.solving import SolveKeywords, spec_and_arrays

T = TypeVar("T")
Names: TypeAlias = str | Sequence[str]


def connect(
    address: str,
    *,
    key: str | os.PathLike[str] | None = None,
    server_key: str | os.PathLike[str] | None = None,
    proxy: str | None = None,
    ca_file: str | os.PathLike[str] | None = None,
    insecure: bool = False,
    server_timeout: float = SERVER_TIMEOUT,
) -> "Study":
    """Connect to a study that `fedlsq server --study` keeps.

    The study's methods wait for their results, also in Jupyter. In `async with connect(...) as study`, they
    are awaited instead. Interrupting or cancelling a method cancels its job.

    Args:
        address: Such as "tcp://host:5555" or "wss://study.example.org/fedlsq".
        key: The file of your secret key, which has the role analyst.
        server_key: The file of the server's public key.
        proxy: Such as "http://proxy:3128" or "socks5://proxy:1080". For wss://, the default comes from
            the variables HTTPS_PROXY and NO_PROXY.
        ca_file: For wss://, a file of certificates to trust in place of the system's.
        insecure: Whether to allow a link beyond this machine without keys.
        server_timeout: For how many seconds the server may be silent.
    """
    if (key is None) != (server_key is None):
        raise InputError("key and server_key go together")
    check_seconds("server_timeout", server_timeout)
    credentials = Credentials(
        own=None if key is None else read_secret(Path(key), "analyst"),
        parent=None if server_key is None else read_public(Path(server_key), ("server",)),
        insecure=insecure,
    )
    parsed = Address.parse_target(address)
    credentials = credentials.with_route(parsed, proxy, None if ca_file is None else Path(ca_file))
    credentials.check(parsed)
    return Study(
        AnalystSettings(address=parsed, credentials=credentials, server_timeout=server_timeout, log=_tell)
    )


class Study:
    """A study, as `connect` returns it. Where nothing is masked, `sites` asks only some of the sites.

    Each method raises InputError for what is wrong or refused, and FederationError for what was lost.
    """

    def __init__(self, _settings: AnalystSettings) -> None:
        self._settings = _settings

    @overload
    def describe(
        self,
        columns: Names = ...,
        *,
        by: str | None = ...,
        sites: Names = ...,
        check: Literal[False] = ...,
        **choices: Unpack[DescribeKeywords],
    ) -> pd.DataFrame: ...

    @overload
    def describe(
        self,
        columns: Names = ...,
        *,
        by: str | None = ...,
        sites: Names = ...,
        check: Literal[True],
        **choices: Unpack[DescribeKeywords],
    ) -> DescriptionCheck: ...

    def describe(
        self,
        columns: Names = (),
        *,
        by: str | None = None,
        sites: Names = (),
        check: bool = False,
        **choices: Unpack[DescribeKeywords],
    ) -> pd.DataFrame | DescriptionCheck:
        """The same as `fedlsq.describe`, on the sites' own tables. A figure that is withheld is missing."""
        return frame_or_check(
            with_warnings_issued(self._wait(_describing(columns, by, sites, check, choices)))
        )

    @overload
    def fit(
        self, formula: str, *, sites: Names = ..., check: Literal[False] = ..., **choices: Unpack[FitKeywords]
    ) -> Model: ...

    @overload
    def fit(
        self, formula: str, *, sites: Names = ..., check: Literal[True], **choices: Unpack[FitKeywords]
    ) -> Check: ...

    def fit(
        self, formula: str, *, sites: Names = (), check: bool = False, **choices: Unpack[FitKeywords]
    ) -> Model | Check:
        """The same as `fedlsq.fit`, on the sites' own tables."""
        return with_warnings_issued(self._wait(_fitting(formula, sites, check, choices)))

    @overload
    def survival(
        self,
        formula: str,
        *,
        sites: Names = ...,
        check: Literal[False] = ...,
        **choices: Unpack[SurvivalKeywords],
    ) -> Survival: ...

    @overload
    def survival(
        self, formula: str, *, sites: Names = ..., check: Literal[True], **choices: Unpack[SurvivalKeywords]
    ) -> Check: ...

    def survival(
        self, formula: str, *, sites: Names = (), check: bool = False, **choices: Unpack[SurvivalKeywords]
    ) -> Survival | Check:
        """The same as `fedlsq.survival`, on the sites' own tables."""
        return with_warnings_issued(self._wait(_surviving(formula, sites, check, choices)))

    @overload
    def validate(
        self, model: ModelOrFile, *, subset: str | None = ..., sites: Names = ..., check: Literal[False] = ...
    ) -> Validation: ...

    @overload
    def validate(
        self, model: ModelOrFile, *, subset: str | None = ..., sites: Names = ..., check: Literal[True]
    ) -> Check: ...

    def validate(
        self, model: ModelOrFile, *, subset: str | None = None, sites: Names = (), check: bool = False
    ) -> Validation | Check:
        """The same as `fedlsq.validate`, on the sites' own tables."""
        work: Work[Validation | Check] = _applying(ValidateSpec, model, sites, subset=subset, check=check)
        return with_warnings_issued(self._wait(work))

    @overload
    def margins(
        self,
        model: ModelOrFile,
        *,
        of: str,
        values: Values = ...,
        subset: str | None = ...,
        sites: Names = ...,
        check: Literal[False] = ...,
    ) -> Margins: ...

    @overload
    def margins(
        self,
        model: ModelOrFile,
        *,
        of: str,
        values: Values = ...,
        subset: str | None = ...,
        sites: Names = ...,
        check: Literal[True],
    ) -> Check: ...

    def margins(
        self,
        model: ModelOrFile,
        *,
        of: str,
        values: Values = (),
        subset: str | None = None,
        sites: Names = (),
        check: bool = False,
    ) -> Margins | Check:
        """The same as `fedlsq.margins`, on the sites' own tables."""
        work: Work[Margins | Check] = _applying(
            MarginsSpec, model, sites, column=of, values=values, subset=subset, check=check
        )
        return with_warnings_issued(self._wait(work))

    def solve(self, method: str = "auto", *, sites: Names = (), **choices: Unpack[SolveKeywords]) -> Result:
        """The same as `fedlsq.solve`, on the sites' own matrices."""
        return with_warnings_issued(self._wait(_solving(method, sites, choices)))

    def run(self, plan: Place, *, out: Place, check: bool = False) -> PlanResult:
        """The same as `fedlsq.run`, on the sites' own tables."""
        return with_warnings_issued(self._wait(partial(run_in_study, prepared(plan, out, check))))

    def jobs(self) -> pd.DataFrame:
        """List your jobs by their ids, each with its state and its message."""
        return self._wait(_listing)

    def result(self, job: int) -> Any:
        """Fetch what the job with this id returned, or raise the error that it ended with."""
        outcome = self._wait(_fetching(job))
        if isinstance(outcome, Description):
            return with_warnings_issued(outcome).frame()
        return outcome

    def __enter__(self) -> Self:
        self._wait(Analyst.greet)
        return self

    def __exit__(self, *_: object) -> None:
        """Each call has a connection of its own, so there is nothing to close."""

    async def __aenter__(self) -> "AsyncStudy":
        study = AsyncStudy(self._settings)
        await study._await(Analyst.greet)
        return study

    async def __aexit__(self, *_: object) -> None:
        pass

    def __await__(self) -> Generator[Any, None, "AsyncStudy"]:
        return self.__aenter__().__await__()

    def _wait(self, work: Work[T]) -> T:
        call = BackgroundCall(self._settings, work)
        try:
            return call.outcome.result()
        except KeyboardInterrupt:
            call.cancel()
            # Wait until the server has been told.
            call.outcome.exception()
            raise


class AsyncStudy:
    """A study whose methods are awaited, as `async with connect(...)` gives it."""

    def __init__(self, _settings: AnalystSettings) -> None:
        self._settings = _settings

    @overload
    async def describe(
        self,
        columns: Names = ...,
        *,
        by: str | None = ...,
        sites: Names = ...,
        check: Literal[False] = ...,
        **choices: Unpack[DescribeKeywords],
    ) -> pd.DataFrame: ...

    @overload
    async def describe(
        self,
        columns: Names = ...,
        *,
        by: str | None = ...,
        sites: Names = ...,
        check: Literal[True],
        **choices: Unpack[DescribeKeywords],
    ) -> DescriptionCheck: ...

    async def describe(
        self,
        columns: Names = (),
        *,
        by: str | None = None,
        sites: Names = (),
        check: bool = False,
        **choices: Unpack[DescribeKeywords],
    ) -> pd.DataFrame | DescriptionCheck:
        """The same as `Study.describe`."""
        return frame_or_check(
            with_warnings_issued(await self._await(_describing(columns, by, sites, check, choices)))
        )

    @overload
    async def fit(
        self, formula: str, *, sites: Names = ..., check: Literal[False] = ..., **choices: Unpack[FitKeywords]
    ) -> Model: ...

    @overload
    async def fit(
        self, formula: str, *, sites: Names = ..., check: Literal[True], **choices: Unpack[FitKeywords]
    ) -> Check: ...

    async def fit(
        self, formula: str, *, sites: Names = (), check: bool = False, **choices: Unpack[FitKeywords]
    ) -> Model | Check:
        """The same as `Study.fit`."""
        return with_warnings_issued(await self._await(_fitting(formula, sites, check, choices)))

    @overload
    async def survival(
        self,
        formula: str,
        *,
        sites: Names = ...,
        check: Literal[False] = ...,
        **choices: Unpack[SurvivalKeywords],
    ) -> Survival: ...

    @overload
    async def survival(
        self, formula: str, *, sites: Names = ..., check: Literal[True], **choices: Unpack[SurvivalKeywords]
    ) -> Check: ...

    async def survival(
        self, formula: str, *, sites: Names = (), check: bool = False, **choices: Unpack[SurvivalKeywords]
    ) -> Survival | Check:
        """The same as `Study.survival`."""
        return with_warnings_issued(await self._await(_surviving(formula, sites, check, choices)))

    @overload
    async def validate(
        self, model: ModelOrFile, *, subset: str | None = ..., sites: Names = ..., check: Literal[False] = ...
    ) -> Validation: ...

    @overload
    async def validate(
        self, model: ModelOrFile, *, subset: str | None = ..., sites: Names = ..., check: Literal[True]
    ) -> Check: ...

    async def validate(
        self, model: ModelOrFile, *, subset: str | None = None, sites: Names = (), check: bool = False
    ) -> Validation | Check:
        """The same as `Study.validate`."""
        work: Work[Validation | Check] = _applying(ValidateSpec, model, sites, subset=subset, check=check)
        return with_warnings_issued(await self._await(work))

    @overload
    async def margins(
        self,
        model: ModelOrFile,
        *,
        of: str,
        values: Values = ...,
        subset: str | None = ...,
        sites: Names = ...,
        check: Literal[False] = ...,
    ) -> Margins: ...

    @overload
    async def margins(
        self,
        model: ModelOrFile,
        *,
        of: str,
        values: Values = ...,
        subset: str | None = ...,
        sites: Names = ...,
        check: Literal[True],
    ) -> Check: ...

    async def margins(
        self,
        model: ModelOrFile,
        *,
        of: str,
        values: Values = (),
        subset: str | None = None,
        sites: Names = (),
        check: bool = False,
    ) -> Margins | Check:
        """The same as `Study.margins`."""
        work: Work[Margins | Check] = _applying(
            MarginsSpec, model, sites, column=of, values=values, subset=subset, check=check
        )
        return with_warnings_issued(await self._await(work))

    async def solve(
        self, method: str = "auto", *, sites: Names = (), **choices: Unpack[SolveKeywords]
    ) -> Result:
        """The same as `Study.solve`."""
        return with_warnings_issued(await self._await(_solving(method, sites, choices)))

    async def run(self, plan: Place, *, out: Place, check: bool = False) -> PlanResult:
        """The same as `Study.run`."""
        return with_warnings_issued(await self._await(partial(run_in_study, prepared(plan, out, check))))

    async def jobs(self) -> pd.DataFrame:
        """The same as `Study.jobs`."""
        return await self._await(_listing)

    async def result(self, job: int) -> Any:
        """The same as `Study.result`."""
        outcome = await self._await(_fetching(job))
        if isinstance(outcome, Description):
            return with_warnings_issued(outcome).frame()
        return outcome

    async def _await(self, work: Work[T]) -> T:
        call = BackgroundCall(self._settings, work)
        outcome = asyncio.wrap_future(call.outcome)
        try:
            return await asyncio.shield(outcome)
        except asyncio.CancelledError:
            call.cancel()
            # Wait until the server has been told.
            await asyncio.gather(outcome, return_exceptions=True)
            raise


def _describing(
    columns: Names, by: str | None, sites: Names, check: bool, choices: Mapping[str, Any]
) -> Work[Description | DescriptionCheck]:
    return _running(DescribeSpec.of({**choices, "columns": columns, "by": by, "check": check}), sites)


def _fitting(formula: str, sites: Names, check: bool, choices: Mapping[str, Any]) -> Work[Model | Check]:
    return _running(FitSpec.of({**choices, "check": check}, formula=formula), sites)


def _surviving(formula: str, sites: Names, check: bool, choices: Mapping[str, Any]) -> Work[Survival | Check]:
    return _running(SurvivalSpec.of({**choices, "check": check}, formula=formula), sites)


def _applying(spec_type: type[M], model: ModelOrFile, sites: Names, **choices: Any) -> Work[Any]:
    return _running(spec_for_model(spec_type, model, choices), sites)


def _solving(method: str, sites: Names, choices: Mapping[str, Any]) -> Work[Result]:
    spec, arrays = spec_and_arrays(method, choices)
    # The solver checks the arrays, before they are packed as numbers.
    spec.solver_options(**arrays)
    return _running(spec.with_arrays(**arrays), sites)


def _running(spec: Spec, sites: Names) -> Work[Any]:
    """The work of submitting a job and waiting for its result."""
    # Making the job here shows a wrong choice at once, even where the server is away.
    make_job(spec, Setting())
    chosen = list(split_names(sites) or ()) if isinstance(sites, str) else [str(site) for site in sites]

    async def work(analyst: Analyst) -> Any:
        return outcome_of(*await analyst.run(spec.model_copy(update={"sites": chosen})))

    return work


def _fetching(job: int) -> Work[Any]:
    """The work of fetching a job's result."""
    # An id that no message could hold is one that no job has.
    number = min(max(int(job), 0), 2**62)

    async def work(analyst: Analyst) -> Any:
        return outcome_of(*await analyst.show(number))

    return work


async def _listing(analyst: Analyst) -> pd.DataFrame:
    rows = [(job.id, job.state, job_title(job.asked), job.message) for job in await analyst.jobs()]
    return pd.DataFrame(rows, columns=["id", "state", "job", "message"]).set_index("id")


def _tell(line: str) -> None:
    """Say what a call is waiting for. A call that does not wait stays quiet."""
    if not line.startswith("submitted"):
        sys.stderr.write(f"{printable(line)}\n")
