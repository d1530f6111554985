"""A masked job stepped by hand, so that a test can play the server."""

from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.services.masking.server import SecureSum
from fedlsq.solvers.options import Options
from support.jobs import SteppedRun, fit_job
from support.puppets import answers_for


class MaskedRun(SteppedRun):
    """A masked solve of `shards`, or a fit if there is a `formula`. The sites are a, b, c and so on."""

    def __init__(self, shards, masks=lambda name: MaskPolicy(), formula=None, site_effects=False, **options):
        named = dict(zip("abcdefghijkl", shards, strict=False))
        self.logs = {name: [] for name in named}
        sites = {
            name: answers_for(name, shard, self.logs[name].append, masks=masks(name))
            for name, shard in named.items()
        }
        job = fit_job(formula, site_effects=site_effects) if formula else SolveJob(Options(**options))
        super().__init__(SecureSum(job), sites)
