"""A masked job stepped by hand, so that a test can play the server."""

import numpy as np

from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.services.job_runner import JobRunner
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.services.masking.server import SecureSum
from fedlsq.services.rounds.instructions import Release
from fedlsq.solvers.exchange import Request, Survey
from fedlsq.solvers.options import Options
from support.jobs import fit_job
from support.puppets import answers_for


class MaskedRun:
    def __init__(self, shards, masks=lambda name: MaskPolicy(), formula=None, site_effects=False, **options):
        named = dict(zip("abcdefghijkl", shards, strict=False))
        self.logs = {name: [] for name in named}
        self.sites = {
            name: answers_for(name, shard, self.logs[name].append, masks=masks(name))
            for name, shard in named.items()
        }
        job = fit_job(formula, site_effects=site_effects) if formula else SolveJob(Options(**options))
        self.runner = JobRunner(SecureSum(job), lambda event: None)

    def shares(self, query):
        return [site.share(query) for site in self.sites.values()]

    def step(self):
        query = self.runner.query
        shares = self.shares(query)
        if isinstance(query, Survey):
            total = {name: report for share in shares for name, report in share.items()}
        else:
            total = {name: np.sum([share[name] for share in shares], axis=0) for name in query.slots}
        self.runner.absorb(Release(total, tuple(self.sites)))

    def first_request(self):
        while not isinstance(self.runner.query, Request):
            self.step()
        return self.runner.query

    def finish(self):
        while self.runner.result is None:
            self.step()
        return self.runner.result
