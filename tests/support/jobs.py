"""Jobs for tests that step them by hand, or run them on sites of their own."""

from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.jobs.fit import FitSpec


def fit_job(formula, x0=None, **choices):
    return make_job(FitSpec.of(choices, formula=formula), Setting(arrays={"x0": x0}))


def describe_job(**choices):
    return make_job(DescribeSpec.of(choices), Setting())


def study_job(spec, is_masked):
    return make_job(spec, Setting(in_study=True, is_masked=is_masked))
