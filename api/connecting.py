"""`fedlsq.connect`: ask a study from Python."""

import asyncio
import os
import sys
import threading
from collections.abc import Awaitable, Callable, Generator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, Self, TypeVar, Unpack, cast

import pandas as pd

from fedlsq.fitting import ModelChoices, to_fit_job
from fedlsq.messages.study import DescribeSpec, Spec
from fedlsq.messages.text import job_title, printable
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.jobs.specs import fit_spec, outcome_of, solve_spec
from fedlsq.orchestrator.results.description import Description
from fedlsq.orchestrator.results.model import Model
from fedlsq.orchestrator.results.result import Result
from fedlsq.services.analyst import Analyst, AnalystSettings
from fedlsq.services.network import loops
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials, read_public, read_secret
from fedlsq.services.network.proxy import Proxy
from fedlsq.services.rounds.policy import SERVER_TIMEOUT, check_seconds
from fedlsq.shards.text.options import split_names
from fedlsq.solvers.errors import FederationError, InputError, warn
from fedlsq.solving import SolveChoices, announced, to_options

T = TypeVar("T")
Names = str | Sequence[str]
Work = Callable[[Analyst], Awaitable[T]]


def connect(
    address: str,
    *,
    key: str | os.PathLike[str] | None = None,
    server_key: str | os.PathLike[str] | None = None,
    proxy: str | None = None,
    insecure: bool = False,
    server_timeout: float = SERVER_TIMEOUT,
) -> "Study":
    """A study that `fedlsq server --study` keeps.

    Its methods wait for their results, also in Jupyter. In `async with connect(...) as study`, they are
    awaited instead. To interrupt or cancel one is to cancel its job.

    Args:
        address: Such as "tcp://host:5555".
        key, server_key: Your secret key, with the role analyst, and the server's public key.
        proxy: Such as "http://proxy:3128" or "socks5://proxy:1080".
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
        proxy=None if proxy is None else Proxy.parse(proxy),
    )
    credentials.check(parsed := Address.parse(address))
    return Study(
        AnalystSettings(address=parsed, credentials=credentials, server_timeout=server_timeout, log=_tell)
    )


class Study:
    """What `connect` returns. `sites` chooses some of the sites, in a study that has no masks.

    Each method raises InputError for what is wrong or refused, and FederationError for what was lost.
    """

    def __init__(self, _settings: AnalystSettings) -> None:
        self._settings = _settings

    def describe(self, columns: Names = (), *, by: str | None = None, sites: Names = ()) -> pd.DataFrame:
        """A row for each column, and with `by` for each group too. A figure that is withheld is missing."""
        return _shown(self._wait(_describing(columns, by, sites)))  # type: ignore[no-any-return]

    def fit(self, formula: str, *, sites: Names = (), **choices: Unpack[ModelChoices]) -> Model:
        """As `fedlsq.fit`, over the sites' own tables."""
        return announced(self._wait(_fitting(formula, sites, choices)))

    def solve(self, method: str = "auto", *, sites: Names = (), **choices: Unpack[SolveChoices]) -> Result:
        """As `fedlsq.solve`, over the sites' own matrices."""
        return announced(self._wait(_solving(method, sites, choices)))

    def jobs(self) -> pd.DataFrame:
        """Your jobs, by id."""
        return self._wait(_listing)

    def result(self, job: int) -> Any:
        """What that job returned, or would have."""
        return _shown(self._wait(_fetching(job)))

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
        call = _Call(self._settings, work)
        try:
            return call.outcome.result()
        except KeyboardInterrupt:
            call.cancel()
            call.outcome.exception()
            raise


class AsyncStudy:
    """The methods of `Study`, to be awaited."""

    def __init__(self, _settings: AnalystSettings) -> None:
        self._settings = _settings

    async def describe(
        self, columns: Names = (), *, by: str | None = None, sites: Names = ()
    ) -> pd.DataFrame:
        return _shown(await self._await(_describing(columns, by, sites)))  # type: ignore[no-any-return]

    async def fit(self, formula: str, *, sites: Names = (), **choices: Unpack[ModelChoices]) -> Model:
        return announced(await self._await(_fitting(formula, sites, choices)))

    async def solve(
        self, method: str = "auto", *, sites: Names = (), **choices: Unpack[SolveChoices]
    ) -> Result:
        return announced(await self._await(_solving(method, sites, choices)))

    async def jobs(self) -> pd.DataFrame:
        return await self._await(_listing)

    async def result(self, job: int) -> Any:
        return _shown(await self._await(_fetching(job)))

    async def _await(self, work: Work[T]) -> T:
        call = _Call(self._settings, work)
        outcome = asyncio.wrap_future(call.outcome)
        try:
            return await asyncio.shield(outcome)
        except asyncio.CancelledError:
            call.cancel()
            await asyncio.gather(outcome, return_exceptions=True)
            raise


class _Call(Generic[T]):
    """In a thread with a loop of its own, since the caller's may be running, or unable to watch ZeroMQ."""

    def __init__(self, settings: AnalystSettings, work: Work[T]) -> None:
        self.outcome: Future[T] = Future()
        self._started: Future[asyncio.Task[Any]] = Future()
        threading.Thread(target=self._run, args=(settings, work), daemon=True).start()

    def cancel(self) -> None:
        task = self._started.result()
        with suppress(RuntimeError):
            task.get_loop().call_soon_threadsafe(task.cancel)

    def _run(self, settings: AnalystSettings, work: Work[T]) -> None:
        async def connected() -> T:
            self._started.set_result(cast("asyncio.Task[Any]", asyncio.current_task()))
            with Analyst(settings) as analyst:
                return await work(analyst)

        try:
            self.outcome.set_result(loops.run(connected()))
        except asyncio.CancelledError:
            self.outcome.set_exception(FederationError("the job was cancelled"))
        except Exception as error:
            self.outcome.set_exception(error)


def _describing(columns: Names, by: str | None, sites: Names) -> Work[Any]:
    names = [columns] if isinstance(columns, str) else list(map(str, columns))
    return _running(DescribeSpec(kind="describe", columns=names, by=None if by is None else str(by)), sites)


def _fitting(formula: str, sites: Names, choices: ModelChoices) -> Work[Model]:
    return _running(fit_spec(to_fit_job(formula, choices), check=False), sites)


def _solving(method: str, sites: Names, choices: SolveChoices) -> Work[Result]:
    return _running(solve_spec(SolveJob(to_options(method, choices, SolveChoices.__optional_keys__))), sites)


def _running(spec: Spec, sites: Names) -> Work[Any]:
    chosen = list(split_names(sites) or () if isinstance(sites, str) else map(str, sites))

    async def work(analyst: Analyst) -> Any:
        return outcome_of(*await analyst.run(spec.model_copy(update={"sites": chosen})))

    return work


def _fetching(job: int) -> Work[Any]:
    async def work(analyst: Analyst) -> Any:
        return outcome_of(*await analyst.show(min(max(int(job), 0), 2**62)))

    return work


async def _listing(analyst: Analyst) -> pd.DataFrame:
    rows = [(job.id, job.state, job_title(job.asked), job.message) for job in await analyst.jobs()]
    return pd.DataFrame(rows, columns=["id", "state", "job", "message"]).set_index("id")


def _shown(outcome: Any) -> Any:
    if not isinstance(outcome, Description):
        return outcome
    warn(map(printable, outcome.warnings), stacklevel=3)
    return outcome.frame()


def _tell(line: str) -> None:
    """A call that waits should say what for. One that does not stays quiet."""
    if not line.startswith("submitted"):
        sys.stderr.write(f"{printable(line)}\n")
