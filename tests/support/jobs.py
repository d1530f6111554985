"""Jobs for tests that step them by hand, or run them on sites of their own."""

import numpy as np

from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.services.job_runner import JobRunner
from fedlsq.services.rounds.instructions import Release
from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.solvers.exchange import Request, Survey


def fit_job(formula, x0=None, **choices):
    return make_job(FitSpec.of(choices, formula=formula), Setting(arrays={"x0": x0}))


def describe_job(**choices):
    return make_job(DescribeSpec.of(choices), Setting())


def study_job(spec, is_masked):
    return make_job(spec, Setting(in_study=True, is_masked=is_masked))


class SteppedRun:
    """A job whose server the test plays. `sites` maps a name to its `SiteAnswers`.

    `saved` is the state to resume from, as a checkpoint holds it.
    """

    def __init__(self, job, sites, saved=None):
        self.sites = sites
        self.events = []
        # Each query so far, with the sites' shares of its answer.
        self.exchanges = []
        self.runner = JobRunner(job, self.events.append, saved)

    def shares(self, query):
        return [site.share(query) for site in self.sites.values()]

    def step(self):
        query = self.runner.query
        shares = self.shares(query)
        self.exchanges.append((query, shares))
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
