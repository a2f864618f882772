"""Customers at a bank with one counter, in SimPy. This file knows nothing of inference."""

import random
from collections.abc import Iterator

import simpy


def waiting_times(rng: random.Random, arrival_rate: float, service_rate: float, customers: int) -> list[float]:
    """Return how long each customer waits to be served, in order of arrival."""
    env, waits = simpy.Environment(), []
    counter = simpy.Resource(env, capacity=1)

    def customer() -> Iterator[simpy.Event]:
        arrived = env.now
        with counter.request() as turn:
            yield turn
            waits.append(float(env.now - arrived))
            yield env.timeout(rng.expovariate(service_rate))

    def door() -> Iterator[simpy.Event]:
        for _ in range(customers):
            env.process(customer())
            yield env.timeout(rng.expovariate(arrival_rate))

    env.process(door())
    env.run()
    return waits
