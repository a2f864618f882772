"""The public names, with their arguments. docs/api.md lists the same."""

import inspect
from operator import attrgetter

import typer

import pyprob_like as pp
from pyprob_like import distributions, handlers, lang
from pyprob_like.cli.commands import app

MEMBERS = {
    "ModelComparison": "log_evidences errors unreliable best probabilities log_bayes_factor to_dict",
    "Calibration": "weighted proposal passed num_observations ess_share collapsed seed runs plot to_dict",
    "Check": "name passed finding advice figures",
    "Dataset": "shards",
    "Diagnostics": "method num_samples ess log_evidence pareto_k concerns failures unknown_sites unusual seed attempts "
    "resamplings r_hat ess_tail chains steps acceptance divergences runs interrupted verdict checks",
    "Draw": "name iterations prior observations previous",
    "Method": "name advice run",
    "Model": "forward",
    "Network": "infer log_prob mode save plot observed checks focused_on",
    "Particles": "log_weights weights advance fork finish",
    "Posterior": "names results weights log_weights ess log_evidence pareto_k r_hat reliable approximate method "
    "attempts failures mean std quantile resample summary predict plot plot_corner plot_predictive plot_chains "
    "to_dataframe to_csv to_arviz save runs deferred complete checks passed_checks check_predictions",
    "Proposal": "distribution",
    "Query": "target proposal num_samples target_ess chains rng can_afford map weighted_posterior chain_posterior",
    "Refinement": "steps num_observations held_out skipped ess_share_before ess_share_after log_evidence_before "
    "log_evidence_after",
    "RemoteModel": "launch close",
    "Summary": "to_dict",
    "Target": "generate update log_density particles",
    "Traces": "from_arrays names results finished failures save",
    "WeightedTraces": "weights take resample concatenate accept",
    "lang.Graph": "describe plot",
    "lang.Program": "graph",
}
#: Users get these, and do not make them.
RESULTS = ("Calibration", "Check", "Dataset", "Diagnostics", "Network", "Posterior", "Refinement", "Summary", "Traces")
RESULTS += ("ModelComparison",)
#: Nor do they call these: they get the first four, and subclass the others.
RESULTS += ("Draw", "Particles", "Query", "WeightedTraces", "Method", "Proposal")


def arguments(thing):
    """As they would be written, with no annotations. None for what is not called."""
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, BaseException)):
        return None
    signature = inspect.signature(thing.__init__ if isinstance(thing, type) else thing)
    bare = [own.replace(annotation=own.empty) for own in signature.parameters.values() if own.name != "self"]
    return str(inspect.Signature(bare))[1:-1]


def functions():
    found = {name: None if name in RESULTS else arguments(getattr(pp, name)) for name in pp.__all__}
    for name in distributions.__all__:
        found[f"distributions.{name}"] = None if name == "Distribution" else arguments(getattr(distributions, name))
    for name in handlers.__all__:
        found[f"handlers.{name}"] = arguments(getattr(handlers, name)) if name.islower() else None
    for name in lang.__all__:
        found[f"lang.{name}"] = None if name == "Graph" else arguments(getattr(lang, name))
    for owner, members in MEMBERS.items():
        kind = attrgetter(owner)(pp)
        for name in members.split():
            is_field = name in getattr(kind, "__dataclass_fields__", ())
            found[f"{owner}.{name}"] = None if is_field else arguments(getattr(kind, name))
    return found


def commands():
    return {
        name: {flag: str(own.default) for own in command.params for flag in own.opts + own.secondary_opts}
        for name, command in typer.main.get_command(app).commands.items()
    }
