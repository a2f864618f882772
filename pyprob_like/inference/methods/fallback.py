"""The method "auto": go on to a slower method for as long as the diagnostics of the last one fail."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyprob_like.errors import InferenceError, ReplayError
from pyprob_like.inference.account import Account
from pyprob_like.inference.conditioning import NoLikelihood
from pyprob_like.inference.methods.importance import importance_sampling
from pyprob_like.inference.methods.mh import metropolis_hastings
from pyprob_like.inference.methods.smc import sequential_monte_carlo
from pyprob_like.inference.request import NothingPossible, Outcome, Request
from pyprob_like.inference.results.trust import LEAST_ESS, Attempt
from pyprob_like.parallel import child_seed

#: By the names in `trust.METHOD_NAMES`.
ALGORITHMS: dict[str, Callable[[Request], Outcome]] = {
    **dict.fromkeys(("lw", "is", "proposal"), importance_sampling),
    "smc": sequential_monte_carlo,
    "mh": metropolis_hastings,
}

#: The share of what is left that a method may use while another stands by.
_SHARE = 0.4
#: A method is not worth starting on fewer executions than this.
_FEWEST = 1000
_MOST_EXCESS = 3


class Attempts:
    """Methods that are tried on one request. The result is that of the last to give one."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._attempts: list[Attempt] = []
        self._error: InferenceError | None = None
        self.outcome: Outcome | None = None
        #: Where chains may start.
        self.particles: list[Outcome] = []
        self.account = Account()
        #: Whether some method passed, or the simulator cannot be replayed.
        self.settled = False

    def run(self, method: str, algorithm: Callable[[Request], Outcome], request: Request) -> None:
        spent = self._request.meter.spent
        try:
            self._accept(algorithm(request))
            assert self.outcome is not None
            concerns, self.account = self.outcome.diagnostics.concerns, self.outcome.account
        except NothingPossible as nothing:
            concerns, self.account = ("it found no execution of non-zero weight",), nothing.account
            if self._error is None or method == "smc":  # Only SMC can tell which datum none can pass.
                self._error = InferenceError(str(nothing))
        except ReplayError as error:
            if not self._attempts:
                raise
            concerns = (f"it cannot be used, because the simulator has hidden randomness or state ({error.where})",)
            self.settled = True
        self.settled |= not concerns
        self._attempts.append(Attempt(method, self._request.meter.spent - spent, concerns))

    def _accept(self, outcome: Outcome) -> None:
        """An unbiased estimate is e³ times too high at most one time in twenty, however poor it is otherwise."""
        found, earlier, self.particles = outcome.diagnostics, self.outcome, [outcome]
        if earlier is not None and (excess := earlier.diagnostics.log_evidence - found.log_evidence) > _MOST_EXCESS:
            lost = f"it has lost particles that the first method found, whose log evidence is higher by {excess:.1f}"
            outcome = outcome._replace(diagnostics=replace(found, concerns=(*found.concerns, lost)))
            self.particles.append(earlier)
        self.outcome = outcome

    def result(self) -> Outcome:
        if self.outcome is None:
            self.account.warn_of_failures()
            tried = "".join(f"\n  {attempt}" for attempt in self._attempts) if len(self._attempts) > 1 else ""
            raise InferenceError(f"{self._error}{tried and ' Methods tried:'}{tried}")
        return self.outcome._replace(diagnostics=replace(self.outcome.diagnostics, attempts=tuple(self._attempts)))


def only(method: str, request: Request) -> Outcome:
    if method == "proposal":
        request = replace(request, query=replace(request.query, weighted=False, watchful=False))
    attempts = Attempts(request)
    attempts.run(method, ALGORITHMS[method], request)
    return attempts.result()


def automatic(request: Request) -> Outcome:
    try:
        return _in_turn(request)
    except NoLikelihood:
        if not request.query.proposal.observed:
            raise
    return only("proposal", replace(request, drawn=None))


def _in_turn(request: Request) -> Outcome:
    attempts, meter, goal = Attempts(request), request.meter, request.goal

    def worth_going_on() -> bool:
        # No method passes with so few samples.
        too_few = goal.target_ess is None and goal.num_samples < LEAST_ESS
        return not (attempts.settled or too_few) and meter.allows(_FEWEST)

    first = request if goal.target_ess is None else replace(request, meter=meter.part(_SHARE), has_fallback=True)
    attempts.run(request.query.method, importance_sampling, first)
    if worth_going_on() and attempts.account.tally.interleaves:
        second = replace(request, meter=meter.part(_SHARE), seed=_stream(request, 1), has_fallback=True)
        attempts.run("smc", sequential_monte_carlo, second)
    if worth_going_on():
        third = replace(request, seed=_stream(request, 2))
        attempts.run("mh", partial(metropolis_hastings, particles=attempts.particles), third)
    return attempts.result()


def _stream(request: Request, number: int) -> np.random.SeedSequence:
    """Apart from those of the first method, which are numbered by batch."""
    return child_seed(child_seed(request.seed, 2**32 - 1), number)
