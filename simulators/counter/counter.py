"""The rates of arrival and of service at a bank's counter, from how long its customers waited.

The waits have no noise model, so the posterior is the network's own. observations.json was simulated with rates of 0.9
and 1.1 a minute. On the command line, from the top of the clone, this is simulators.counter.counter:model.
"""

import pyprob_like as pp
from pyprob_like.distributions import Exact, LogNormal
from simulators.counter.bank import waiting_times

CUSTOMERS = 20
RATE = LogNormal(0, 0.6)


def model() -> None:
    arrival, service = pp.sample(RATE, name="arrival_rate"), pp.sample(RATE, name="service_rate")
    pp.observe(Exact(waiting_times(pp.Random(control=False), arrival, service, CUSTOMERS)), name="wait")
