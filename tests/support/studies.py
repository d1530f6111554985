"""A study of three sites, a, b and c: on real processes, or stepped by hand with real site logic."""

import asyncio
import gc
import json
import sys

import numpy as np
import pandas as pd

import fedlsq
from fedlsq.messages.jobs import JobNote, spec_text
from fedlsq.orchestrator.cli.options.guards import GuardFlags
from fedlsq.orchestrator.cli.options.site import DataFlags
from fedlsq.orchestrator.cli.options.tables import LimitFlags, TableFlags
from fedlsq.orchestrator.cli.plans.plan_file import read_plan
from fedlsq.orchestrator.jobs.catalogue import outcome_of
from fedlsq.orchestrator.plans.plan_run import PlanRun
from fedlsq.services.agent.requests import Requests
from fedlsq.services.agent.store import open_site_database
from fedlsq.services.analyst import Analyst, AnalystSettings
from fedlsq.services.job_runner import JobRunner
from fedlsq.services.masking.server import SecureSum
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials, generate, read_secret
from fedlsq.services.rounds.instructions import Release
from fedlsq.services.server.offer import Offered
from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.solvers.errors import InputError, SitesError
from fedlsq.solvers.exchange import Survey
from support.jobs import study_job
from support.plans import spec_of
from support.processes import PATIENCE, free_address


def ward(seed, rows=80):
    """Generate one site's table. Each age occurs once, so that a threshold moves by one row."""
    random = np.random.default_rng(seed)
    age, sex = random.permutation(rows) + 20, random.choice(["F", "M"], rows)
    stay = (2 + 0.05 * age + (sex == "M") + random.normal(size=rows)).round(2)
    bmi = random.normal(25, 4, rows).round(1)
    bmi[0] = np.nan
    return pd.DataFrame({"stay": stay, "age": age, "sex": sex, "bmi": bmi, "hospital": f"h{seed}"})


WARDS = {name: ward(seed) for seed, name in enumerate("abc")}


def write_wards(folder, frames=WARDS):
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    return {name: folder / f"{name}.csv" for name in frames}


class Study:
    """Starts the real processes of a study, whose files are all in `folder`."""

    def __init__(self, launch, folder):
        self.launch, self.folder, self.address = launch, folder, free_address()
        self.files = write_wards(folder)

    async def server(self, *flags, sites="a,b,c", python=sys.executable):
        words = ["--study", self.folder / "study", "--sites", sites, "--bind", self.address]
        server = await self.launch("server", *words, *flags, python=python)
        await server.address()
        return server

    async def agent(self, name, *flags, address=None, python=sys.executable):
        words = ["--study", self.folder / name, "--name", name, "--connect", address or self.address]
        return await self.launch("agent", self.files[name], *words, *flags, python=python)

    def connect(self, **keys):
        return fedlsq.connect(self.address, **keys)

    async def run(self, spec):
        """The result of any kind of job, from its spec."""
        with Analyst(AnalystSettings(address=Address.parse(self.address))) as analyst:
            return outcome_of(*await analyst.run(spec))

    async def ask(self, *words):
        return await self.launch(*words, "--connect", self.address)

    async def requests(self, name, *flags):
        return (await (await self.launch("requests", self.folder / name, "--json", *flags)).result())[
            "requests"
        ]


async def until_state(analyst, number, state):
    """Wait until a job is in this state, and return its message."""
    async with asyncio.timeout(PATIENCE):
        while (jobs := await analyst.jobs()).state.get(number) != state:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    return jobs.message[number]


def single_run_site(folder, frame, **limits):
    """The `SiteAnswers` of an agent that holds this table and is in no study, as its command makes them."""
    file = write_wards(folder, {"a": frame})["a"]
    return GuardFlags().answers(file, "a", Credentials(), DataFlags(), TableFlags(), LimitFlags(**limits))[1]


class Sites:
    """The real logic of a study's sites in this process, for a test that plays the server.

    The sites that `pooling` names have --pool-limits. With any, all have keys and --peers, and mask.
    """

    def __init__(self, folder, frames=WARDS, masked=False, limits=None, pooling=(), **guards):
        self.folder, self.masked, self.limits, self.guards = folder, masked, limits or {}, guards
        self.files, self.jobs, self.pooling = write_wards(folder, frames), 0, set(pooling)
        # The last job's queries, each with its answer.
        self.exchanges = []
        if pooling:
            self.masked = True
            for name in frames:
                generate(name, "agent", folder / "keys")
        self.restart()

    def restart(self):
        self.answers = {}
        gc.collect()
        for name in self.files:
            self.restart_site(name)

    def restart_site(self, name):
        if name in self.answers:
            self.answers[name] = None
            gc.collect()
        guards, credentials = self.guards, Credentials()
        if self.pooling:
            guards = guards | {"peers": self.folder / "keys", "pool_limits": name in self.pooling}
            credentials = Credentials(own=read_secret(self.folder / "keys" / f"{name}.key", "agent"))
        flags = GuardFlags(study=self.folder / name, **guards)
        options = DataFlags(), TableFlags(), LimitFlags(**self.limits)
        self.answers[name] = flags.answers(self.files[name], name, credentials, *options)[1]

    def requests(self, name="a"):
        return Requests(open_site_database(self.folder / name))

    def accept_all(self):
        """Have every operator accept every request that waits."""
        for name in self.files:
            for request in self.requests(name).all():
                if request.state == "pending":
                    self.requests(name).decide(request.id, "accepted")

    def replace_table(self, name, frame):
        frame.to_csv(self.files[name], index=False)

    def decide(self, state, number=None):
        for name in self.files:
            self.requests(name).decide(number or self.jobs, state)

    def audit(self, name="a"):
        return [json.loads(line) for line in (self.folder / name / "audit.jsonl").read_text().splitlines()]

    def fit(self, formula, again=False, tamper=None, **choices):
        return self.run(FitSpec(kind="fit", formula=formula, **choices), again, tamper)

    def describe(self, tamper=None, **choices):
        return self.run(DescribeSpec(kind="describe", **choices), tamper=tamper)

    def command(self, text, **how):
        """Run a command, as it is typed after `fedlsq`."""
        return self.run(spec_of(text), **how)

    def run_plan(self, plan):
        """Run a plan's file as `fedlsq run` does, into a folder beside it. Answered jobs are kept."""
        out = self.folder / "out"
        run = PlanRun(read_plan(plan, out), out, is_check=False, log=lambda line: None)
        with run.opened():
            for spec in run.jobs_to_ask(None):
                try:
                    outcome = self.run(spec, plan=[each.for_sites() for each in run.specs()])
                except InputError as error:
                    run.end_unanswered(error)
                else:
                    run.end(spec, outcome, outcome.data_versions)
            return run.finish()

    def run(self, spec, again=False, tamper=None, instead=None, analyst="ana", plan=()):
        """Offer a job to the sites and run it to its end.

        `again` gives it the last job's number. `tamper` may change each query on its way. `instead` is
        another spec, which is run although the sites are told of `spec`. `plan` lists its plan's specs.
        """
        self.jobs += not again
        told = spec.for_sites().model_copy(update={"sites": list(self.files)})
        note = JobNote(study="s", id=self.jobs, analyst=analyst, spec=told, masked=self.masked)
        job = study_job(instead or spec, self.masked)
        texts = [spec_text(each.model_copy(update={"sites": list(self.files)})) for each in plan]
        offered = Offered(SecureSum(job) if self.masked else job, note, lambda: None, plan=texts)
        runner, self.exchanges = JobRunner(offered, lambda event: None), []
        while runner.result is None:
            query = tamper(runner.query) if tamper else runner.query
            try:
                total = self._total(query)
            except SitesError as refusal:
                self.exchanges.append((query, refusal.reasons))
                runner.decline(refusal)
            else:
                self.exchanges.append((query, total))
                runner.absorb(Release(total, tuple(self.files)))
        return runner.result

    def _total(self, query):
        shares, reasons = [], {}
        for name in list(self.answers):
            try:
                shares.append(self.answers[name].share(query))
            except InputError as error:
                reasons[f"agent {name}"] = str(error)
        if reasons:
            raise SitesError(reasons)
        if isinstance(query, Survey):
            # As on the wire, a report holds nothing but plain values.
            return json.loads(
                json.dumps({name: report for share in shares for name, report in share.items()})
            )
        return {name: np.sum([share[name] for share in shares], axis=0) for name in query.slots}
