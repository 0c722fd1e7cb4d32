"""A discrete event simulation, whose processes hold, are interrupted and loop over generators."""

import heapq
import itertools

from stackful import Coroutine, Generator, Scope, transfer, yield_


class Interrupt(Exception):
    pass


class Simulation:
    def __init__(self, scope):
        self.now, self.process = 0, None
        self._scope, self._scheduler = scope, scope.own(Coroutine(self._schedule))
        self._events, self._order = [], itertools.count()
        self._next_event = {}  # for each process, the one that counts

    def start(self, fn, *args):
        def live():
            fn(*args)
            transfer(self._scheduler)  # a return would go to the caller of `run`

        process = self._scope.own(Coroutine(live))
        self._plan(process, 0, None)
        return process

    def hold(self, minutes):
        """Suspend the process, from any depth of calls, generators and helpers."""
        self._plan(self.process, minutes, None)
        transfer(self._scheduler)

    def interrupt(self, process, reason):
        self._plan(process, 0, Interrupt(reason))

    def run(self):
        self._scheduler.resume()

    def _plan(self, process, delay, error):
        self._next_event[process] = order = next(self._order)
        heapq.heappush(self._events, (self.now + delay, order, process, error))

    def _schedule(self):
        while self._events:
            time, order, process, error = heapq.heappop(self._events)
            if self._next_event[process] == order:
                self.now, self.process = time, process
                transfer(process, throw=error)


def parts(sim, count):
    for number in range(1, count + 1):
        try:
            sim.hold(10)
        except Interrupt as reason:
            print(f"{sim.now} part {number} is spoilt by {reason}")
            sim.hold(5)
        else:
            yield_(number)


def machine(sim):
    for number in Generator(parts, sim, 3):
        print(f"{sim.now} part {number} is made")


def gremlin(sim, victim):
    sim.hold(14)
    sim.interrupt(victim, "a jam")


with Scope() as scope:
    sim = Simulation(scope)
    sim.start(gremlin, sim, sim.start(machine, sim))
    sim.run()
