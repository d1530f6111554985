"""The real round logic on a simulated network and clock, with faults drawn from one seed."""

import heapq
import random
from functools import partial
from itertools import count

from fedlsq.messages.models import Hello
from fedlsq.services.agent.answers import SiteAnswers
from fedlsq.services.job_runner import JobRunner
from fedlsq.services.rounds.child import ChildLogic
from fedlsq.services.rounds.instructions import Finish, Reconnect, Release, Send, Work
from fedlsq.services.rounds.parent import ParentLogic
from fedlsq.solvers.releases import Ability

TICK = 0.2
# Faults stop here, so that a run which can finish must.
CALM_AT = 25.0
HANG_AT = 2000.0


class World:
    """One simulated run: a clock, a lossy network, a server and its agents.

    `sites` maps each name to a function that opens the site's data.
    """

    FAULTS = ("restart", "restart", "freeze", "cut", "crash server", "kill")

    def __init__(self, seed, job, policy, sites):
        self.chance = chance = random.Random(seed)
        self.job, self.policy, self.sites = job, policy, sites
        self.now = 0.0
        self.ids = count()
        self.trace = []
        self.agents = {}
        self.peers = {}
        self.server = self.checkpoint = self.outcome = None
        self.loss, self.repeats = chance.choice([0, 0.02, 0.15]), chance.choice([0, 0.2])
        self.jitter = chance.choice([0.01, 0.2, 1.0])
        self.gone_for_good = set()
        self._queue = []

    def after(self, delay, action, *args):
        heapq.heappush(self._queue, (self.now + delay, next(self.ids), partial(action, *args)))

    def transmit(self, deliver, *args):
        """Deliver a message after a random delay, which may reorder it. It may be lost or repeated."""
        if self.now >= CALM_AT:
            self.after(0.01, deliver, *args)
        elif self.chance.random() >= self.loss:
            for _ in range(1 + (self.chance.random() < self.repeats)):
                self.after(self.chance.random() * self.jitter, deliver, *args)

    def run(self):
        """Run until the job ends, and return its result or the error that ended it."""
        self.after(self.chance.random(), self.start_server)
        for name in self.sites:
            self.after(self.chance.random(), self.start_agent, name)
        for _ in range(self.chance.randrange(5)):
            self.after(self.chance.uniform(1, 3 + 20 * self.jitter), self.strike)
        while self.outcome is None:
            self.now, _, action = heapq.heappop(self._queue)
            assert self.now < HANG_AT, "the run hangs"
            action()
        return self.outcome

    def start_server(self):
        self.server = SimulatedServer(self)

    def mark(self, name):
        return f"rows of {name}"

    def answers(self, name):
        return SiteAnswers(name, self.sites[name], self.trace.append)

    def start_agent(self, name):
        if name not in self.gone_for_good:
            self.agents[name] = SimulatedAgent(self, name)

    def strike(self):
        """Inflict one random fault on an agent or on the server."""
        name, pause = self.chance.choice(sorted(self.sites)), self.chance.uniform(0, 8)
        fault = self.chance.choice(self.FAULTS)
        agent = self.agents.get(name)
        self.trace.append((self.now, fault, name, pause))
        if fault == "crash server" and self.server:
            self.server = None
            for connected in self.agents.values():
                connected.reconnect()
            self.after(pause, self.start_server)
        elif agent and fault == "freeze":
            agent.frozen_until = self.now + pause
        elif agent and fault == "cut":
            agent.reconnect()
        elif agent and fault in ("restart", "kill"):
            agent.die()
            if fault == "kill":
                self.gone_for_good.add(name)
            self.after(pause, self.start_agent, name)

    def to_server(self, peer, message):
        if self.server:
            self.server.logic.receive(peer, message, self.now)
            self.server.carry_out()


class SimulatedServer:
    """A server's real logic in a `World`. It starts from the world's checkpoint, if there is one."""

    def __init__(self, world):
        self.world = world
        membership, run = world.checkpoint or (None, None)
        self.runner = JobRunner(world.job, world.trace.append, run)
        self.logic = ParentLogic(world.policy, f"epoch-{next(world.ids)}", world.now)
        if membership:
            self.logic.restore(membership, world.now)
        self.snapshot = self.runner.save()
        self.logic.open(self.runner.query, world.now)
        self.tick()

    def tick(self):
        world = self.world
        self.logic.tick(world.now)
        self.carry_out()
        if self.logic.membership.is_sealed and world.chance.random() < 0.3:
            world.checkpoint = self.logic.membership.save(), self.snapshot
        world.after(TICK, lambda: world.server is self and self.tick())

    def carry_out(self):
        world = self.world
        while instructions := self.logic.outbox.take():
            for instruction in instructions:
                match instruction:
                    case Send(peer, message) if peer in world.peers:
                        world.transmit(world.peers[peer].receive, peer, message)
                    case Send(peer, _):
                        self.logic.unreachable(peer, world.now)
                    case Release():
                        self.released(instruction)
                    case Finish(error):
                        self.failed(error)
                    case _:
                        world.trace.append((world.now, instruction))

    def released(self, release):
        self.runner.absorb(release)
        self.snapshot, self.world.outcome = self.runner.save(), self.runner.result
        if self.world.outcome is None:
            self.logic.open(self.runner.query, self.world.now)

    def failed(self, error):
        self.world.outcome = error


class SimulatedAgent:
    """An agent's real logic in a `World`."""

    def __init__(self, world, name):
        self.world, self.name = world, name
        hello = Hello(
            name=name,
            instance=f"process-{next(world.ids)}",
            sites={name: world.mark(name)},
            abilities=[*map(str, Ability)],
        )
        self.logic = ChildLogic(hello, "the server", 1000, world.now)
        self.answers = world.answers(name)
        self.peer, self.frozen_until, self.is_alive = None, 0.0, True
        self.reconnect()
        self.tick()

    def reconnect(self):
        self.world.peers.pop(self.peer, None)
        self.peer = b"%d" % next(self.world.ids)
        self.world.peers[self.peer] = self

    def die(self):
        self.is_alive = False
        del self.world.peers[self.peer], self.world.agents[self.name]

    def act(self, action):
        """Do something now, or when the agent thaws if it is frozen."""
        if self.is_alive and self.world.now < self.frozen_until:
            self.world.after(self.frozen_until - self.world.now + 1e-9, self.act, action)
        elif self.is_alive:
            action()
            self.carry_out()

    def tick(self):
        def look_at_the_clock():
            self.logic.tick(self.world.now)
            self.world.after(TICK, self.tick)

        self.act(look_at_the_clock)

    def receive(self, peer, message):
        if peer == self.peer:
            self.act(lambda: self.logic.receive(message, self.world.now))

    def carry_out(self):
        world = self.world
        for instruction in self.logic.outbox.take():
            match instruction:
                case Send(_, message):
                    world.transmit(world.to_server, self.peer, message)
                case Work(task):
                    # Now and then a computation outlasts the round timeout, which must be no fault.
                    seconds = 2 * world.policy.round_timeout if world.chance.random() < 0.01 else 0.01
                    world.after(seconds, self.act, partial(self.logic.answered, self.answers.answer(task)))
                case Reconnect():
                    self.reconnect()
                case Finish(error):
                    world.trace.append((world.now, error))
                    self.die()
                    # As a supervisor would.
                    world.after(2, world.start_agent, self.name)
                    return
