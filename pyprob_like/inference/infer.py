"""From observations to posteriors: check the arguments, make a query for each set of data, and run the method."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, overload

from pyprob_like.errors import ArgumentError, InferenceError, require_count, warn
from pyprob_like.execution import AnyModel, Simulator, as_model
from pyprob_like.inference.budget import Budget, Meter
from pyprob_like.inference.checks import COVARIATE_ADVICE
from pyprob_like.inference.methods import METHODS
from pyprob_like.inference.methods.alone import ProposalAlone, posteriors_without_model, require_outputs
from pyprob_like.inference.methods.importance import sample_in_shared_batches
from pyprob_like.inference.proposals import Prior, Proposal, as_network, as_proposal
from pyprob_like.inference.query import Method, NothingPossible, Query
from pyprob_like.inference.results import UNUSUAL, Attempt, Posterior
from pyprob_like.inference.run_statistics import ObservationReport, RunStatistics, naming_errors
from pyprob_like.inference.target import AnyProposal, Target
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.parallel import Runner, child_seed, seed_of, seed_sequence, supervise
from pyprob_like.progress import WHEN_SLOW, progress_bar
from pyprob_like.reading import is_source, read_observations
from pyprob_like.storage import PathLike
from pyprob_like.text import listed
from pyprob_like.traces import Observations
from pyprob_like.traces.together import layout

#: The default budget, for each sample that is asked for.
_EXECUTIONS_PER_SAMPLE = 100
#: The stream of the seed for shared batches. Those of the queries are numbered from 0.
_SHARED_STREAM = 2**32 - 1


@overload
def infer(
    model: AnyModel,
    observations: Mapping[str, Any] | PathLike | None = None,
    *,
    network: Proposal | None = None,
    method: str | Method = "auto",
    num_samples: int = 10_000,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = WHEN_SLOW,
    target_ess: float | None = None,
    budget: Budget | int | None = None,
    chains: int | None = None,
    executor: Executor | None = None,
    guide: AnyProposal = None,
) -> Posterior: ...


@overload
def infer(
    model: AnyModel,
    observations: Sequence[Mapping[str, Any]],
    *,
    network: Proposal | None = None,
    method: str | Method = "auto",
    num_samples: int = 10_000,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = WHEN_SLOW,
    target_ess: float | None = None,
    budget: Budget | int | None = None,
    chains: int | None = None,
    executor: Executor | None = None,
    guide: AnyProposal = None,
) -> list[Posterior]: ...


def infer(
    model: AnyModel,
    observations: Mapping[str, Any] | Sequence[Mapping[str, Any]] | PathLike | None = None,
    *,
    network: Proposal | None = None,
    method: str | Method = "auto",
    num_samples: int = 10_000,
    seed: int | None = None,
    workers: int = 1,
    progress: bool | None = WHEN_SLOW,
    target_ess: float | None = None,
    budget: Budget | int | None = None,
    chains: int | None = None,
    executor: Executor | None = None,
    guide: AnyProposal = None,
) -> Posterior | list[Posterior]:
    """Find the posterior given some observations, or one posterior for each of a list of them.

    Args:
        model: The simulator.
        observations: Outputs and covariates by name. A name that is reached several times takes a sequence, in order.
            `None` or a masked entry is a missing value. A path or a `DataFrame` goes through `read_observations`.
        network: A trained `Network`.
        method: "lw" weights draws from the prior, and "is" draws from the network. "smc" resamples them as the data
            come, and "mh" runs chains; both use the network if there is one. "adaptive" fits a proposal to this
            posterior, and "pmmh" does so for parameters that come before a hidden process. "hmc" follows the gradient
            of a model with `tensors=True`, and "vi" weights draws from a variational fit. "auto" weights, and goes on
            to slower methods for as long as the diagnostics fail. "proposal" gives the network's own draws, which are
            approximate; so does "auto" if the data have no likelihood. Or give a `Method` of your own.
            A first-order program from `lang.load` also has "gibbs", and the approximate "ep".
        num_samples: Samples in each posterior.
        seed: One seed gives one result, whatever the number of workers.
        workers: Processes that run the simulator. With `executor`, how many of its workers to keep busy.
        progress: Whether to show a bar on standard error. `None` shows one in a terminal or a notebook, and so
            does the default once the work has lasted a second.
        target_ess: Sample until there are this many effective samples or the budget ends, whatever their number.
        budget: The most executions for each posterior, or a `Budget`. By default 100 times `num_samples`.
        chains: For MH, by itself or as a fallback, and for a method of your own. Methods with no chains ignore it.
            By default MH runs one for every 150 samples, from 4 to 64, or 8 on an adapted proposal.
        executor: Runs the batches in place of our own processes: one from Dask, mpi4py or submitit, say.
        guide: A function of the observations that draws the simulator's latents by name, a `Guide`, or a
            `Proposal` of your own. Like the proposals that are written into `sample`, it goes before the network in
            every method but "lw".

    Returns:
        A `Posterior`, or a list of them if the observations are a list. Each that is not reliable gives a warning.
        After Ctrl-C it has the samples so far, if there are any.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> [round(posterior.mean("mu"), 1) for posterior in pp.infer(model, [{"y": 1}, {"y": 2}], seed=0)]
        [0.5, 1.0]
    """
    if isinstance(model, Proposal):
        raise ArgumentError("infer takes the simulator first. With a network alone, use network.infer(observations).")
    simulator, root = as_model(model), seed_sequence(seed)
    num_samples, target_ess = require_count("num_samples", num_samples), _checked_target_ess(target_ess)
    algorithm, trained = _checked_method(method, simulator), as_network(network)
    chains = None if chains is None else require_count("chains", chains, least=2)
    limit = _checked_budget(budget, algorithm, num_samples, target_ess)
    trained = trained.frozen() if algorithm.uses_proposal else Prior()
    user_proposal = as_proposal(guide, simulator) if algorithm.uses_proposal and guide is not None else None
    if is_source(observations):
        observations = read_observations(observations, simulator, network=network)
    is_list = isinstance(observations, list | tuple)
    data: Any = {} if observations is None else observations
    data_sets = as_data_sets(data) if is_list else [Observations(data)]
    prefixes = [f"observations[{index}]: " if is_list else "" for index in range(len(data_sets))]

    def answer_all(runner: Runner) -> list[Posterior]:
        posteriors: list[Posterior] = []
        presampled: dict[int, tuple[WeightedTraces, RunStatistics]] = {}
        total = num_samples * len(data_sets)
        with progress_bar("Sampling", total, progress, partial(runner.expected_seconds, total)) as update:

            def show_progress(share: float, note: str) -> None:
                update(int((len(posteriors) + len(presampled) + min(share, 1)) * num_samples), note)

            def answer(index: int, target: Target, proposal: Proposal) -> tuple[Query, Posterior]:
                samples = presampled.pop(index, None)
                query = Query(
                    method=ProposalAlone() if samples and posteriors[0].approximate else algorithm,
                    target=target,
                    proposal=proposal,
                    num_samples=num_samples,
                    target_ess=target_ess,
                    chains=chains,
                    seed=child_seed(root, index),
                    runner=runner,
                    meter=target.meter,
                    show_progress=show_progress,
                    spends_whole_budget=budget not in (None, Budget()),
                    presampled=samples,
                )
                return query, _run_method(query, seed_of(root), prefixes[index])

            for index, data_set in enumerate(data_sets):
                with naming_errors(prefixes[index]):
                    target = Target(simulator, data_set).for_supervised_work(Meter.of(limit))
                    query, posterior = target.with_proposal(
                        trained, user_proposal, partial(answer, index), algorithm.uses_inline_proposals
                    )
                posteriors.append(posterior)
                if posterior.diagnostics.interrupted:
                    if len(posteriors) < len(data_sets):
                        warn(f"Only the first {index + 1:,} of {len(data_sets):,} observations have a posterior.")
                    break
                # The first query runs by itself. That soon shows any mistake, and whether the data have a likelihood.
                if index == 0 and query.proposal is trained and _can_share_batches(query, limit, posterior):
                    others, shared_seed = _queries_like(posterior, data_sets), child_seed(root, _SHARED_STREAM)
                    for other, samples in sample_in_shared_batches(
                        query, not posterior.approximate, others, shared_seed
                    ):
                        presampled[other] = samples
                        show_progress(0, "")
        return posteriors

    posteriors = supervise(simulator, workers, answer_all, executor)
    return posteriors if is_list else posteriors[0]


def infer_without_model(network: Proposal, observations: Any, num_samples: int, seed: int | None) -> Any:
    """A network's own posterior for some observations, or a list of them, as `Network.infer` describes."""
    num_samples, root = require_count("num_samples", num_samples), seed_sequence(seed)
    if is_source(observations):
        require_fixed_priors(network, [])
        observations = read_observations(observations, None, network=network)
    is_list = isinstance(observations, list | tuple)
    data_sets = as_data_sets(observations) if is_list else [Observations(observations)]
    require_fixed_priors(network, data_sets, "observations" if is_list else "")
    posteriors = posteriors_without_model(network, data_sets, num_samples, root) if data_sets else []
    for posterior, data in zip(posteriors, data_sets, strict=True):
        posterior.diagnostics = replace(
            posterior.diagnostics,
            attempts=(Attempt(posterior.method, 0, posterior.diagnostics.concerns, ProposalAlone.title),),
            unusual=network.finds_unusual(network.aligned(data)),
            seed=seed_of(root),
        )
    if unusual := [str(index) for index, posterior in enumerate(posteriors) if posterior.diagnostics.unusual]:
        warn(f"observations[{listed(unusual)}]: {UNUSUAL}" if is_list else UNUSUAL)
    by_verdict: dict[str, list[str]] = {}
    for index, posterior in enumerate(posteriors):
        by_verdict.setdefault(posterior.diagnostics.verdict, []).append(str(index))
    for verdict, indices in by_verdict.items():
        warn(verdict if len(by_verdict) == 1 else f"observations[{listed(indices)}]: {verdict}")
    return posteriors if is_list else posteriors[0]


def require_fixed_priors(network: Proposal, data_sets: Sequence[Observations], list_name: str = "") -> None:
    """Raise unless a network can answer for these data with no simulator. Warn of outputs that have no data."""
    structure, problem = network.structure, ""
    if structure is None:
        problem = "this network's file is from an earlier release, and has no record of the priors"
    elif not structure.draws:
        problem = "which draws it makes, or their priors, depend on its own code"
    elif structure.factors == "soft":
        problem = "its factors weight the draws"
    if structure is None or problem:
        raise InferenceError(f"The model is needed, because {problem}. Use infer(model, observations, network=...).")
    for index, data in enumerate(data_sets):
        with naming_errors(f"{list_name}[{index}]: " if list_name else ""):
            require_outputs(network, data)
    unused = {name for data in data_sets for name in structure.outputs if name not in data}
    ObservationReport(without_data=unused).warn_of_unused_outputs()


def as_data_sets(observations: Sequence[Any], argument: str = "observations") -> list[Observations]:
    """Check a list of observations. An error names the `argument`, and the index of the one at fault."""
    data_sets = []
    for index, data in enumerate(observations):
        with naming_errors(f"{argument}[{index}]: "):
            data_sets.append(Observations(data))
    return data_sets


def _run_method(query: Query, seed: int, prefix: str) -> Posterior:
    """Run the query's method, complete its diagnostics, and warn of whatever the user must know."""
    method, target = query.method, query.target
    try:
        posterior = method.run(query)
    except NothingPossible as error:
        target.statistics.warn_of_failures()
        raise InferenceError(str(error)) from None
    if not isinstance(posterior, Posterior):
        raise ArgumentError(
            f"The run of the method {method.name!r} must return what query.weighted_posterior or "
            f"query.chain_posterior gives, not {posterior!r:.60}."
        )
    query.show_progress(1, "")
    query.proposal.warn_if_unused(posterior.traces)
    target.statistics.warn(prefix)
    if target.model.concerns:
        concerns, advice = zip(*target.model.concerns, strict=True)
        concerns += posterior.diagnostics.concerns
        posterior.diagnostics = replace(posterior.diagnostics, concerns=concerns, advice=" ".join(advice))
    only_attempt = Attempt(method.name, query.meter.spent, posterior.diagnostics.concerns, method.title)
    diagnostics = posterior.diagnostics = replace(
        posterior.diagnostics,
        attempts=posterior.attempts or (only_attempt,),
        unusual=query.proposal.finds_unusual(target.data_shown_to(query.proposal)),
        seed=seed,
        runs=query.meter.runs,
        interrupted=query.meter.is_interrupted,
    )
    if diagnostics.interrupted:
        warn(f"{prefix}The query was interrupted. This posterior has the {len(posterior):,} samples that it had then.")
    if beyond := query.proposal.covariates_beyond_training(target.data_shown_to(query.proposal)):
        outcome = "Its own draws are not to be trusted" if posterior.approximate else "The weights allow for that"
        warn(f"{prefix}The network has not learned this design: {listed(beyond)}. {outcome}. {COVARIATE_ADVICE}")
    elif diagnostics.unusual:
        warn(f"{prefix}{UNUSUAL}")
    if diagnostics.concerns:
        warn(f"{prefix}{diagnostics.verdict}\n{diagnostics.history}".rstrip())
    return posterior


def _can_share_batches(query: Query, budget: Budget, first: Posterior) -> bool:
    """Whether queries like this one begin with whole runs of the simulator, in a number that is known beforehand."""
    if first.runs < len(first) or query.target.statistics.stopped or query.target.model.is_slow:
        return False
    is_fixed = query.target_ess is None and budget.seconds is None
    is_affordable = budget.executions is None or budget.executions >= query.num_samples
    return query.method.begins_with_importance_sampling and is_fixed and is_affordable


def _queries_like(first: Posterior, data_sets: Sequence[Observations]) -> dict[int, Observations]:
    """By their index, the later data sets that can begin as the first did.

    Data under other names may have a likelihood where the first had none.
    """
    others = enumerate(data_sets[1:], start=1)
    return {index: data for index, data in others if not first.approximate or layout(data) == layout(data_sets[0])}


def _checked_method(method: str | Method, simulator: Simulator) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise ArgumentError(f"{method.__name__} is a class. Pass an instance: {method.__name__}().")
    if isinstance(method, Method):
        if not isinstance(method.name, str) or not isinstance(method, type(METHODS.get(method.name, method))):
            raise ArgumentError(f"A method's name must be text other than {listed(map(repr, METHODS))}.")
        return method
    methods = METHODS | simulator.own_methods()
    if not isinstance(method, str) or method not in methods:
        hint = " That one needs the graph of a .clj program." if method in ("gibbs", "ep") else ""
        raise ArgumentError(f"method must be one of {listed(map(repr, methods))}, not {method!r}.{hint}")
    return methods[method]


def _checked_target_ess(target_ess: float | None) -> float | None:
    if target_ess is not None and not (isinstance(target_ess, Real) and 0 < target_ess < math.inf):
        raise ArgumentError(f"target_ess must be a positive number of samples, not {target_ess!r}.")
    if target_ess is not None and target_ess < 1:
        raise ArgumentError(f"target_ess is a number of samples, such as 1000, and not a share: {target_ess!r}.")
    return target_ess


def _checked_budget(budget: Budget | int | None, method: Method, num_samples: int, target_ess: float | None) -> Budget:
    """The user's budget, or else the default one."""
    if isinstance(budget, Budget):
        if budget != Budget():
            return budget
    elif budget is not None:
        return Budget(budget)
    if method.ends_by_itself and target_ess is None:
        return Budget()
    return Budget(_EXECUTIONS_PER_SAMPLE * max(num_samples, math.ceil(target_ess or 0)))
