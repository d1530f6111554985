"""The real queue, store and site logic of a study, on the simulated network."""

from dataclasses import replace

from fedlsq.messages.events import OPEN_STATES
from fedlsq.messages.jobs import spec_text
from fedlsq.messages.study import STUDY_MARK
from fedlsq.services.agent.answers import SiteAnswers
from fedlsq.services.agent.requests import Requests
from fedlsq.services.agent.site_data import SiteData
from fedlsq.services.agent.store import open_site_database
from fedlsq.services.agent.study_site import StudyRules, StudySite
from fedlsq.services.job_runner import JobRunner
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.services.rounds.parent import ParentLogic
from fedlsq.services.server.job_queue import JobQueue
from fedlsq.services.server.job_store import JobStore
from support.jobs import study_job
from support.simulation import TICK, SimulatedServer, World


class StudyWorld(World):
    """A simulated study, in which an analyst submits `specs`, some of them twice, and cancels some.

    The first site's operator must approve each job.
    """

    FAULTS = ("restart", "restart", "freeze", "cut", "crash server", "crash server")

    def __init__(self, seed, specs, policy, sites, folder, is_masked):
        super().__init__(seed, None, policy, sites)
        self.specs, self.is_masked, self.store = specs, is_masked, JobStore(folder)
        self.databases = {}
        for name in sites:
            (folder / name).mkdir()
            self.databases[name] = open_site_database(folder / name)
        self.checkpoints, self.ids_given, self.cancelled = {}, {}, set()
        for token in range(len(specs)):
            for _ in range(self.chance.choice([1, 2])):
                self.after(self.chance.uniform(0, 10), self.submit, token)
            if self.chance.random() < 0.25:
                self.after(self.chance.uniform(0, 20), self.cancel, token)
        self.after(TICK, self.operate)

    def start_server(self):
        self.server = SimulatedStudyServer(self)

    def mark(self, name):
        return STUDY_MARK

    def answers(self, name):
        database, log = self.databases[name], self.trace.append
        rules = StudyRules(needs_approval=name == min(self.sites))
        study = StudySite(
            name, SiteData(self.sites[name], [], database, log), Requests(database), rules, MaskPolicy(), log
        )
        return SiteAnswers(name, lambda: study, log, study=study)

    def submit(self, token):
        if self.server is None:
            self.after(1, self.submit, token)
        else:
            job = self.server.queue.submit("ana", str(token), spec_text(self.specs[token]))
            assert self.ids_given.setdefault(token, job.id) == job.id

    def cancel(self, token):
        if self.server and (number := self.ids_given.get(token)):
            if self.server.queue.find("ana", number).state in OPEN_STATES:
                self.cancelled.add(number)
            self.server.queue.cancel(number)
            self.server.advance()

    def operate(self):
        """Play the operator, and end the simulation once no job is open."""
        requests = Requests(self.databases[min(self.sites)])
        for request in requests.all():
            if request.state == "pending" and self.chance.random() < 0.5:
                requests.decide(request.id, "accepted")
        all_submitted = len(self.ids_given) == len(self.specs)
        if all_submitted and not any(job.state in OPEN_STATES for job in self.store.all()):
            self.outcome = self.store.of_analyst("ana")
        self.after(1, self.operate)


class SimulatedStudyServer(SimulatedServer):
    """A study's real queue and round logic in a `StudyWorld`."""

    def __init__(self, world):
        self.world, self.turn = world, None
        self.queue = JobQueue(world.store, world.policy, world.is_masked, study_job, world.trace.append)
        policy = replace(world.policy, on_drop=None, is_study=True)
        self.logic = ParentLogic(policy, f"epoch-{next(world.ids)}", world.now)
        self.tick()

    def tick(self):
        self.logic.tick(self.world.now)
        self.advance()
        self.world.after(TICK, lambda: self.world.server is self and self.tick())

    def advance(self):
        """Drop a job that has lost its turn, and start the next one that can run."""
        world = self.world
        self.queue.review(self.logic.away(), world.now)
        if self.turn is not None and self.queue.current != self.turn:
            self.logic.abandon()
            self.turn = None
        if self.turn is None and (job := self.queue.next_turn(world.now, lambda: None)):
            self.turn = job.note.id
            self.runner = JobRunner(job, world.trace.append, world.checkpoints.get(self.turn))
            self.logic.open(self.runner.query, world.now)
        self.carry_out()

    def released(self, release):
        try:
            self.runner.absorb(release)
        except Exception as error:
            self.failed(error)
            return
        if self.runner.result is not None:
            self.end_turn(self.runner.result)
            return
        if self.world.chance.random() < 0.3:
            self.world.checkpoints[self.turn] = self.runner.save()
        self.logic.open(self.runner.query, self.world.now)

    def failed(self, error):
        self.end_turn(error)

    def end_turn(self, outcome):
        self.queue.end_turn(outcome, self.world.now)
        self.turn = None
