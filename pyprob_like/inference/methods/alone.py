"""The method "proposal": a proposal's own draws, for data with no likelihood.

Nothing that follows an execution's last controlled draw can change such a sample, so that part is not run. The
network's `Structure` says where it begins, and one whole run on first use shows whether the simulator at hand agrees.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from pyprob_like.errors import InferenceError, ObservationError
from pyprob_like.execution import Simulator
from pyprob_like.execution.timing import SLOW_SECONDS
from pyprob_like.inference.checks import COVARIATE_ADVICE, Check, prior_conflicts
from pyprob_like.inference.completion import Deferred
from pyprob_like.inference.methods.importance import importance_sampling, require_proposal, weighted_batch
from pyprob_like.inference.methods.reweighting import names_to_fix, refuse_changed_priors, reweighted
from pyprob_like.inference.methods.simulator_comparison import Run, first_run, one_run, simulator_check
from pyprob_like.inference.proposals import Proposal
from pyprob_like.inference.query import Method, Query
from pyprob_like.inference.results import LEAST_ESS, Diagnostics, Posterior
from pyprob_like.inference.results.diagnostics import APPROXIMATE, ess_shortfall
from pyprob_like.inference.run_statistics import EmittedValues
from pyprob_like.inference.target import Target
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.parallel import Runner, child_seed
from pyprob_like.text import listed, suggest
from pyprob_like.traces import SAMPLE, Observations, ObservedValues, Site, Structure, Traces
from pyprob_like.traces.labels import Labels
from pyprob_like.traces.observations import require_defined
from pyprob_like.traces.structure import Output
from pyprob_like.traces.traces import RETURN, SEED

#: The network has learned from executions that survived. Where survival is down to noise, dropping counts it twice.
_NOTABLE_LOSS = 0.1
#: So many executions show whether new priors are constants, if they can be stopped early and if not.
_STOPPED_RUNS_FOR_PRIORS, _RUNS_FOR_PRIORS = 64, 8
#: The executions that look for a match of exact counts, and how many do if a run takes over so many seconds.
_PILOT, _SLOW_PILOT, _SECONDS_FOR_SLOW_PILOT = 64, 16, 0.5
#: The streams of a query's seed for that pilot, and for draws that are reweighted.
_PILOT_STREAM, _REWEIGHTING_STREAM = 2**32 - 3, 2**32 - 4
#: The size of a slow simulator's batches, if its executions are quick as far as they are run.
_STOPPED_BATCH = 256
_DEPENDS_ON_CODE = "which draws the simulator makes, or keeps, depends on its own code"


class ProposalAlone(Method):
    """The proposal's own draws. Whatever it does not read or propose, no weight makes up for."""

    name, title = "proposal", "the network alone"
    advice = "Check it with calibrate. For weights and an evidence, every output needs noise or a tolerance."
    uses_inline_proposals = uses_chains = False
    begins_with_importance_sampling = True

    def run(self, query: Query) -> Posterior:
        require_proposal(query)
        target, proposal = query.target, query.proposal
        fixed_names = names_to_fix(proposal, target.observations)
        free = target.without(fixed_names) if fixed_names else target
        _require_data_read(free, proposal)
        shortcut = None if query.presampled else Shortcut.of(free, proposal)
        first = None if proposal.structure is None else first_run(free, proposal)
        if shortcut is not None:
            _require_data_read(free, proposal, sorted(shortcut.written))
            target.statistics.report.written |= shortcut.written
            target.statistics.report.without_data.update(shortcut.structure.outputs.keys() - target.observations.keys())
        new_priors = _new_priors(free, proposal, shortcut, first)
        if target.observations.labels and (run := first or first_run(free, proposal)) is not None:
            target.labels = run.structure.labels
        data = target.data_shown_to(proposal)
        if proposal.structure is not None:
            _require_aligned(proposal.structure, data, {**target.labels, **proposal.structure.labels})
        has_draws_only = new_priors is not None or (shortcut is not None and shortcut.needs_no_model)
        _require_trained_sizes(proposal, data)
        if has_draws_only:
            size = query.num_samples if query.target_ess is None else max(math.ceil(query.target_ess), LEAST_ESS)
            (posterior,) = _draw_without_model(proposal, [data], size, query.seed, new_priors, target)
        else:
            _require_data_read(target, proposal)
            posterior = _run_simulator(query, shortcut)
        if shortcut is not None and (has_draws_only or target.statistics.stopped):
            names = _deferred_names(shortcut.structure, data, has_draws_only)
            posterior.defer(Deferred(names, target.model, shortcut.first_run_seconds), shortcut.structure.returned_draw)
        checks = *next(_checks_of(proposal, [data])), *simulator_check(free, proposal, first, new_priors is not None)
        posterior.diagnostics = posterior.diagnostics.with_checks(*checks)
        return posterior


class Shortcut(NamedTuple):
    """How little of a simulator has to be run for a network's own draws."""

    #: That of the training traces and of the simulator at hand together.
    structure: Structure
    #: Whether the priors are the constants that the network has. Otherwise executions run to the structure's stops.
    needs_no_model: bool
    first_run_seconds: float
    #: The outputs whose data are written into the simulator.
    written: set[str]
    #: The structure of the simulator's latest run, which may have been stopped at its last draw.
    latest: Structure

    @classmethod
    def of(cls, target: Target, proposal: Proposal) -> "Shortcut | None":
        """None if executions must be run to their ends, as when the simulator is not the one of the training traces."""
        trained = proposal.structure
        if trained is None or (first := first_run(target, proposal)) is None:
            return None
        structure, sources = trained.merged(first.structure), (trained, first.structure)
        for name, observed in target.observations.aligned(first.structure.labels, structure.covariates).items():
            if name not in structure.outputs:
                return None
            # One run cannot tell whether a size varies. It only shows that the data may have that size too.
            if observed is not None and not any(name in s.outputs and s.outputs[name].fits(observed) for s in sources):
                output = first.structure.outputs.get(name, structure.outputs[name])
                _require_fit(name, observed, output, first.structure, "The simulator emits")
            if observed is not None and not structure.outputs[name].allows_nan:
                require_defined(name, observed)
        if first.has_marked_loop:  # Traces show neither its rejected tries, nor the prior that remains.
            return None
        latest = first.structure
        if trained.draws and not structure.factors:
            # The simulator may have been changed since its first run.
            now = one_run(target, proposal, latest.stops) if target.model.can_stop_early else first
            latest = latest if now is None else now.structure
            if now is not None and (trained.has_priors_of(latest) or trained.changed_priors(latest)):
                return cls(structure, trained.has_priors_of(latest), first.seconds, first.written, latest)
        ends_alike = first.structure.last_addresses.keys() <= trained.last_addresses.keys()
        if target.model.can_stop_early and ends_alike and structure.stops and structure.stops == trained.stops:
            return cls(structure, False, first.seconds, first.written, latest)
        return None


def cannot_be_weighted(target: Target, proposal: Proposal, runner: Runner, seed: np.random.SeedSequence) -> bool:
    """Whether a few runs show that the data have no likelihood, or are exact counts that none of them match."""
    if (trained := proposal.structure) is None or not trained.lacks_noise_model:
        return False
    with_data = [name for name in target.observations if name in target.observations.given]
    _require_known_names(target, [name for name in with_data if name not in trained.names])

    def outputs_in(structure: Structure) -> list[Output]:
        return [structure.outputs[name] for name in with_data if name in structure.outputs]

    def are_rare_counts(output: Output) -> bool:
        return output.is_exact_count and not trained.counts_repeat

    if all(output.has_likelihood and not are_rare_counts(output) for output in outputs_in(trained)):
        return False
    if (first := first_run(target, proposal)) is None:
        return False
    if not all(output.has_likelihood for output in outputs_in(first.structure)):
        return True
    if not any(map(are_rare_counts, outputs_in(first.structure))):
        return False
    # One at a time, so that the first match ends the pilot, and no audit adds to it.
    size = _SLOW_PILOT if first.seconds > _SECONDS_FOR_SLOW_PILOT else _PILOT
    jobs = [(target.job(partial(weighted_batch, proposal)), 1)] * size
    is_refused = False
    for trace, statistics in runner.run_each(jobs, child_seed(seed, _PILOT_STREAM)):
        target.meter.spend(statistics.executions)
        is_refused |= "ExactCount" in statistics.report.refusing_families
        if trace.log_weights[0] > -np.inf:
            return False
    return is_refused


def posteriors_without_model(
    network: Proposal, data_sets: Sequence[Observations], size: int, seed: np.random.SeedSequence
) -> list[Posterior]:
    """A network's own posterior for each set of data, which `require_outputs` has passed."""
    structure = network.structure
    assert structure is not None
    aligned = list(map(structure.aligned, data_sets))
    drawn = _draw_without_model(network, aligned, size, seed, None, None)
    for posterior, data, checks in zip(drawn, data_sets, _checks_of(network, aligned), strict=True):
        posterior.set_data(data.plain(), structure.covariates, data.labels)
        posterior.diagnostics = posterior.diagnostics.with_checks(*checks)
        posterior.defer(Deferred(_deferred_names(structure, data, True)), structure.returned_draw)
        if structure.factors:
            concern = "the simulator's factors rule out some draws, which the network has only learned to avoid"
            posterior.diagnostics = posterior.diagnostics.with_concern(concern)
    return drawn


def require_outputs(network: Proposal, data: Observations) -> None:
    """Raise unless the data are of outputs that the network reads, and have the sizes that those had in training."""
    assert network.structure is not None
    names = [name for name in network.names_read if name in network.structure.outputs]
    draws = {site.label for site in network.structure.draws}
    data = network.structure.aligned(data)
    _require_aligned(network.structure, data, network.structure.labels)
    require_fitting_outputs(network.structure, {name: data[name] for name in data if name not in draws}, names)
    _require_trained_sizes(network, data)


def require_fitting_outputs(structure: Structure, data: Mapping[str, ObservedValues | None], names: list[str]) -> None:
    """Raise unless the data are under some of the `names` of outputs, and have the sizes of those."""
    aligned = structure.aligned(Observations(data))
    _require_aligned(structure, aligned, structure.labels)
    for name, observed in aligned.items():
        if name not in names:
            raise ObservationError(
                f"The network does not read {name!r}.{suggest(name, names)} It reads {listed(map(repr, names))}."
            )
        if observed is not None:
            _require_fit(name, observed, structure.outputs[name], structure, "In training the simulator emitted")
            if observed.signs is not None and not structure.outputs[name].is_covariate:
                raise ObservationError(
                    f"The observation {name!r} has a value with < or >, and the network alone cannot compare that with "
                    "the simulator's limit. Give the number that the simulator emits for a value beyond its limit."
                )
        if not structure.outputs[name].allows_nan:
            require_defined(name, observed)


def _new_priors(target: Target, network: Proposal, shortcut: Shortcut | None, first: Run | None) -> Structure | None:
    """The structure of a simulator whose priors are not those of training, if they are constants. Otherwise raises."""
    trained = network.structure
    if trained is None or first is None:
        return None
    latest = first.structure if shortcut is None else shortcut.latest
    if not trained.changed_priors(latest):
        return None
    if shortcut is None or not trained.draws or shortcut.structure.factors:
        refuse_changed_priors(trained, latest, _DEPENDS_ON_CODE)
    # In one execution, every prior looks like a constant.
    size = _STOPPED_RUNS_FOR_PRIORS if target.model.can_stop_early and latest.stops else _RUNS_FOR_PRIORS
    view = target.for_supervised_work(target.meter).unscored(latest.stops if target.model.can_stop_early else None)
    return latest.merged(Structure.of(view.generate(size, seed=np.random.default_rng(0)), target.observations.given))


def _draw_without_model(
    network: Proposal,
    data_sets: Sequence[Observations],
    size: int,
    seed: np.random.SeedSequence,
    new_priors: Structure | None,
    target: Target | None,
) -> list[Posterior]:
    """A posterior of the fixed draws for each set of data. It is reweighted for new priors, or for draws with data."""
    structure = new_priors or network.structure
    assert structure is not None
    is_plain = [new_priors is None and not names_to_fix(network, data) for data in data_sets]
    plain, posteriors = network.sample_alone(list(compress(data_sets, is_plain)), size, seed), []
    for index, data in enumerate(data_sets):
        if is_plain[index]:
            traces, ess = next(plain), float(size)
        else:
            traces, ess = reweighted(
                network, data, structure, size, child_seed(child_seed(seed, _REWEIGHTING_STREAM), index)
            )
        posterior = _approximate_posterior(
            traces, ess, network, target.observations if target else data, target.model if target else None
        )
        posterior.fixed_priors = structure
        conflicts = prior_conflicts(structure, traces, names_to_fix(network, data))
        posterior.diagnostics = posterior.diagnostics.with_checks(*conflicts)
        posteriors.append(posterior)
    return posteriors


def _approximate_posterior(
    traces: Traces, ess: float, network: Proposal, data: Observations, model: Simulator | None
) -> Posterior:
    """The posterior whose samples are these traces of the network's fixed draws, of which `ess` are effective."""
    structure, size = network.structure, len(traces)
    assert structure is not None
    draws = {name for name, output in structure.outputs.items() if output.sites[0].kind == SAMPLE}
    missing_draws = [name for name in data if data[name] is None and name in draws]
    noise = [*(name for name in structure.noise if name not in data), *missing_draws]
    concerns = (
        *_concerns(network, list(structure.draws), noise),
        *filter(None, [ess_shortfall(ess, size, None)]),
    )
    method = ProposalAlone
    diagnostics = Diagnostics(method.name, size, ess, concerns=concerns, title=method.title, advice=method.advice)
    return Posterior(
        WeightedTraces.of(traces, np.zeros(size)), diagnostics, data.plain(), model, structure.covariates, data.labels
    )


def _run_simulator(query: Query, shortcut: Shortcut | None) -> Posterior:
    """Draw from the proposal in executions of the simulator, which are stopped early if there is a shortcut."""
    target, report = query.target, query.target.statistics.report
    stops, batch_size = shortcut.structure.stops if shortcut else None, None
    stopped_run = one_run(target, query.proposal, stops) if stops and target.model.is_slow else None
    if stopped_run is not None and stopped_run.seconds < SLOW_SECONDS:
        batch_size = min(target.model.limits.batch, _STOPPED_BATCH)  # The slow part is not run.
    posterior = importance_sampling(replace(query, target=target.unscored(stops)), batch_size)
    _require_data_read(target, query.proposal, sorted(report.written))
    if (trained := query.proposal.structure) is not None:
        # The first run may have been made before a change, and took only one branch.
        current = replace(trained, fixed=None, constants=target.statistics.constants)
        if trained.changed_priors(current):
            refuse_changed_priors(trained, current, _DEPENDS_ON_CODE)
    latents = [site for site in posterior.traces.columns if site.kind == SAMPLE and site.label not in report.outputs]
    concerns = _concerns(query.proposal, latents, shortcut.structure.noise if shortcut else ())
    if (lost := float(np.mean(posterior.log_weights == -np.inf))) > _NOTABLE_LOSS:
        concerns.append(
            f"{lost:.0%} of the draws failed or did not fit the data and were dropped, which may make it too narrow"
        )
    concerns.extend(posterior.diagnostics.concerns)
    posterior.diagnostics = replace(posterior.diagnostics, log_evidence=np.nan, concerns=tuple(concerns))
    return posterior


def _concerns(proposal: Proposal, latents: Sequence[Site], noise: Sequence[str]) -> list[str]:
    concerns = [APPROXIMATE]
    from_prior = dict.fromkeys([*(site.label for site in latents if not proposal.proposes(site)), *noise])
    if unproposed := [name for name in from_prior if name != SEED]:
        concerns.append(f"{listed(map(repr, unproposed))} came from the prior, whatever the data")
    return concerns


def _checks_of(network: Proposal, data_sets: Sequence[Observations]) -> Iterator[tuple[Check, ...]]:
    """The network's checks for each set of data, and failed ones for data or covariates beyond those of training."""
    outputs = {} if network.structure is None else network.structure.outputs
    for data, checks in zip(data_sets, network.checks_for(data_sets), strict=True):
        larger = [name for name in outputs if (observed := data.get(name)) and not outputs[name].covers(observed)]
        findings = [f"no training trace had data of the size that {name!r} has" for name in larger[:1]]
        if beyond := network.covariates_beyond_training(data):
            checks = (Check("covariates", False, listed(beyond), COVARIATE_ADVICE), *checks)
        yield *checks, *(Check("data", False, finding, "Train on outputs of this size.") for finding in findings)


def _deferred_names(structure: Structure, data: Observations, has_draws_only: bool) -> tuple[str, ...]:
    """What a whole run would add to traces that end at their last controlled draw, or have those draws alone."""
    others = [name for name, is_late in structure.others.items() if (is_late or has_draws_only) and name != SEED]
    gaps = [name for name in structure.outputs if (observed := data.get(name)) is None or not observed.complete]
    return tuple(name for name in (*others, *gaps) if name != RETURN or structure.returned_draw is None)


def _require_aligned(structure: Structure, data: Observations, labels: Mapping[str, Labels]) -> None:
    """Raise unless data that were aligned with these labels are certain to be in the order that a network learned."""
    for observed in data.values():
        if observed is not None:
            observed.require_aligned()
    tags = structure.others.keys() - set(structure.noise)
    data.require_one_order({name: labels[name] for name in labels.keys() - tags}, structure.covariates, data)


def _require_fit(name: str, observed: ObservedValues, output: Output, structure: Structure, source: str) -> None:
    if not output.fits(observed):
        observed.aligned(structure.labels.get(name), whole=True).require_aligned()
        emitted = EmittedValues({site.shape for site in output.sites}, {output.fewest, output.most})
        raise ObservationError(
            f"The observation {name!r} has {observed}. {source} {emitted} under "
            "that name. The number and shape of the values must agree exactly; mark a gap with None."
        )


def _require_trained_sizes(network: Proposal, data: Observations) -> None:
    """Raise if data have a size that the network cannot answer for, even though the simulator at hand emits it."""
    network.require_covariates(data)
    for name, output in network.structure.outputs.items() if network.structure else ():
        if (observed := data.get(name)) is not None and not (output.fits(observed) and output.covers(observed, 2)):
            emitted = EmittedValues({site.shape for site in output.sites}, {output.fewest, output.most})
            raise ObservationError(
                f"The observation {name!r} has {observed}. In training the simulator emitted {emitted} under that "
                "name, so the network's own draws would be wrong. Train it on outputs of this size."
            )


def _require_known_names(target: Target, doubtful: Sequence[str]) -> None:
    """Raise the usual error for a name that the simulator lacks, if one run does not reach all the `doubtful` ones."""
    if doubtful:
        view = target.for_supervised_work(target.meter).unscored()
        report, trace = view.statistics.report, view.generate(1, seed=np.random.default_rng(0))
        if trace.finished.all() and not set(doubtful) <= {*report.outputs, *report.latents}:
            report.check(Observations(dict.fromkeys(doubtful)))


def _require_data_read(target: Target, proposal: Proposal, written: Sequence[str] = ()) -> None:
    with_data = [*(name for name in target.observations if name in target.observations.given), *written]
    if unread := [name for name in with_data if name not in target.names_read_by(proposal)]:
        _require_known_names(target, [name for name in unread if name not in written])
        raise InferenceError(
            f"The network does not read {listed(map(repr, unread))}, so its own draws would ignore those data. "
            "Train one on this simulator, and name any sample that is given data in Architecture(observed=...)."
        )
