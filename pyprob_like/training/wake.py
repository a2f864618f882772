"""Reweighted wake-wake: tune a proposal on real observations, and fit the simulator's own parameters."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from numbers import Real
from typing import Any

import torch

from pyprob_like.datasets import probe
from pyprob_like.errors import ArgumentError, require_count
from pyprob_like.execution import Model, Simulator, as_model
from pyprob_like.inference import Guide
from pyprob_like.inference.proposals.guide import as_guide, tensors_in
from pyprob_like.inference.queries import checked_list
from pyprob_like.nn import Network
from pyprob_like.parallel import Runner
from pyprob_like.storage import PathLike
from pyprob_like.traces import Observations, Origin
from pyprob_like.training.checkpoints import Checkpoint, CheckpointFile, fingerprint
from pyprob_like.training.run import Options
from pyprob_like.training.team import Team, usable_device
from pyprob_like.training.wake_run import Plan, Wake, WakeRun


def refine(
    model: Simulator | Callable[[], Any],
    network: Network | Callable[[Any], Any] | None,
    observations: Sequence[Mapping[str, Any]],
    *,
    steps: int = 300,
    seed: int | None = None,
    parameters: Any = None,
    sleep_share: float = 0.5,
    held_out: float | Sequence[Mapping[str, Any]] = 0.1,
    wake: Wake | None = None,
    workers: int = 1,
    device: str | torch.device = "cpu",
    log_dir: PathLike | None = None,
    progress: bool | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
) -> Any:
    """A new `Network` that is tuned to real observations. Its `refinement` says how it did before and after.

    Each step runs importance sampling on a few of them, and minimises -Σ w̄ log q(x | y) with the normalised weights w̄
    held constant. Ctrl-C ends it early. Under torchrun, all ranks refine one network.

    Args:
        model: The simulator.
        network: It is not changed. None begins with an untrained one. A guide is fitted in place, and the result is
            then a `Guide`.
        observations: A list, with the values by name for each.
        steps: Gradient steps.
        seed: One seed gives one network, whatever the number of workers.
        parameters: The simulator's own, to be fitted in place by maximum likelihood: an `nn.Parameter`, a module, or
            a list of them. That needs `Model(fn, tensors=True)`.
        sleep_share: The part of the loss that comes from simulated traces, so that the network does not forget them.
        held_out: The share of the observations, up to 32 of them, that only judge the result. Or a list of others.
        wake: The sizes and rates of a step.
        workers, device, log_dir, progress, checkpoint: As for `train`.
    """
    simulator, options = as_model(model), Options.checked(seed, log_dir, progress, checkpoint)
    theta, start = _parameters(parameters, simulator, workers), _start(network, simulator)
    if isinstance(start, Guide):
        start.parameters = [own for own in start.parameters if not any(own is other for other in theta)]
        if not (start.parameters or theta):
            raise ArgumentError(f"The guide {start.name} has nothing to fit. Give Guide(fn, parameters=...).")
        sleep_share = sleep_share if start.parameters else 0
    if not (isinstance(sleep_share, Real) and 0 <= sleep_share <= 1):
        raise ArgumentError(f"sleep_share must lie between 0 and 1, not {sleep_share!r}.")
    data, others = _listed(observations, "observations"), _held_out(held_out)
    plan = Plan(require_count("steps", steps), start, data, others, theta, float(sleep_share), wake or Wake())
    if plan.wake.executions > simulator.limits.batch:
        raise ArgumentError(
            f"Wake.executions is {plan.wake.executions}, and they must fit in one batch. Lower it, or raise "
            f"Limits.batch, which is {simulator.limits.batch}."
        )
    team = Team.join(usable_device(device))
    with closing(Runner(simulator, workers)) as runner:
        file = None
        if options.checkpoint is not None and team.rank == 0:
            # A simulator whose parameters change cannot be known by what it draws.
            origin = Origin(simulator.name) if theta else probe(runner).origin
            file = CheckpointFile(options.checkpoint, origin, _settings(plan) | {"seed": options.seed})
        return WakeRun(runner, plan, options, team, file).finish()


def _start(network: Any, model: Simulator) -> Network | Guide | None:
    if network is None or isinstance(network, Network):
        return network
    if not callable(network):
        raise ArgumentError(f"network must be a Network, from train or load, a guide or None, not {network!r:.60}.")
    return as_guide(network, model)


def _parameters(given: Any, model: Simulator, workers: int) -> list[torch.Tensor]:
    if given is None:
        return []
    if not (isinstance(model, Model) and model.tensors):
        raise ArgumentError("Only a Python simulator made with Model(fn, tensors=True) can have its parameters fitted.")
    if workers != 1:
        raise ArgumentError("Workers would not see the parameters change. Use workers=1, and torchrun for more cores.")
    if not (found := tensors_in(given)):
        raise ArgumentError("parameters has no tensor that requires a gradient.")
    return found


def _listed(given: Any, title: str) -> list[Observations]:
    if not (isinstance(given, list | tuple) and given):
        raise ArgumentError(f"{title} must be a list such as [{{'y': 8}}, {{'y': 9}}], not {given!r:.60}.")
    return checked_list(given, title)


def _held_out(given: Any) -> float | list[Observations]:
    if not isinstance(given, Real):
        return _listed(given, "held_out")
    if not 0 <= float(given) < 1:
        raise ArgumentError(f"held_out is a share, at least 0 and below 1, or a list of observations; not {given!r}.")
    return float(given)


def _settings(plan: Plan) -> dict[str, Any]:
    def digest(several: Sequence[Observations]) -> str:
        return hashlib.sha256(repr([own.plain() for own in several]).encode()).hexdigest()[:12]

    return asdict(plan.wake) | {
        "steps": plan.steps,
        "sleep_share": plan.sleep_share,
        "the first network": fingerprint(plan.start),
        "the digest of the observations": digest(plan.observations),
        "held_out": digest(plan.held_out) if isinstance(plan.held_out, Sequence) else plan.held_out,
        "the shapes of the parameters": [tuple(own.shape) for own in plan.parameters],
    }
