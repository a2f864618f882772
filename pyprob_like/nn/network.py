"""The public `Network`: how its layers are fitted to a simulator's traces, used for inference, and saved."""

import copy
import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like import storage
from pyprob_like.arrays import Array
from pyprob_like.errors import FileFormatError, ObservationError
from pyprob_like.global_generators import seeded_globals
from pyprob_like.inference import (
    Check,
    FollowedDraws,
    Posterior,
    Proposal,
    ProposalState,
    Refinement,
    infer_without_model,
    require_fixed_priors,
)
from pyprob_like.nn import covariates, sampling
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.detector import MOST_SUMMARIES, OutOfDistributionDetector, summarise
from pyprob_like.nn.embeddings import ObservationEncoder
from pyprob_like.nn.features import OutputSpec
from pyprob_like.nn.graphs import ExportedModule, named_tensors
from pyprob_like.nn.held_out import HeldOutScores
from pyprob_like.nn.layers import NetworkLayers
from pyprob_like.nn.proposal import FrozenNetwork
from pyprob_like.nn.readings import Readings
from pyprob_like.nn.site_tables import SiteLayers
from pyprob_like.nn.training_record import TrainingRecord, summaries_of
from pyprob_like.parallel import seed_sequence
from pyprob_like.reading import is_source, read_observations
from pyprob_like.text import listed
from pyprob_like.traces import Observations, Structure, Traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Over this many draws the LSTM remembers by itself. A simulator with longer traces gets a `DrawMemory` too.
_SHORT_TRACE = 9
#: Among more traces than this, exact counts would repeat too easily to show that a query can match them.
_MOST_TRACES_FOR_REPEATS = 2048

#: Files key each tensor by its path of attribute names. These attributes have another name there.
_NAMES_IN_FILES = {
    "embeddings": "readers",
    "item_mlp": "each",
    "image_attention": "glimpse",
    "positions": "places",
    "local_embedding": "near",
    "code_embeddings": "echoes",
    "per_part": "own",
}


class Network(NetworkLayers, Proposal):
    """A neural network that proposes a simulator's draws given its observations. `train` makes one; `infer` uses it.

    It is an LSTM that takes one step for each controlled draw. A step's input sums embeddings of the observations, the
    site and its prior, the count, the previous draw, and in long traces a memory of the earlier ones.

    Attributes:
        history: A dict for each validation during training: the `traces` so far, `training_loss` and
            `validation_loss`.
        finished: False if `train` or `refine` returned it before the end of its run.
        refinement: What `refine` measured, if it made this network.
        observed: The names of the outputs and the covariates that it reads.
        runs: How many runs of the simulator it has learned from, or None if its file does not say.
        checks: Its contraction and its coverage on held-out traces, as a `Check` under each of those names.
        focused_on: The only observations that it is for, if `focus` made it. Otherwise None.

    Example:
        >>> def model():
        ...     mu = pp.sample(Normal(0, 1), name="mu")
        ...     pp.observe(Normal(mu, 1), name="y")
        >>> network = pp.train(model, 500, seed=0)
        >>> network
        <Network for model: proposes 'mu' given 'y'>
        >>> network.observed, network.finished, network.history[-1]["traces"]
        (['y'], True, 500)
    """

    is_user_written = False

    def __init__(
        self,
        outputs: list[OutputSpec],
        readings: list[Readings],
        architecture: Architecture,
        has_memory: bool,
        is_deep: bool,
    ) -> None:
        super().__init__(outputs, readings, architecture, has_memory, is_deep)
        #: The name of the simulator that it was last trained on.
        self.model = ""
        self.history: list[dict[str, float]] = []
        self.finished = True
        self.refinement: Refinement | None = None
        self.runs: int | None = 0
        self.structure: Structure | None = None
        self.record = TrainingRecord()

    @classmethod
    def for_traces(cls, traces: Traces, architecture: Architecture, rng: np.random.Generator) -> Self:
        """An untrained network with the embeddings, sites and scaling that these traces call for."""
        trace_ids = [column.traces for site, column in traces.columns.items() if architecture.is_proposed(site)]
        has_memory = bool(trace_ids) and np.bincount(np.concatenate(trace_ids)).max() > _SHORT_TRACE
        with seeded_layers(rng):
            outputs, readings = ObservationEncoder.fit_layout(traces, architecture)
            network = cls(outputs, readings, architecture, has_memory, needs_deep_network(traces, architecture))
            for embedding in network.encoder.user_embeddings:
                embedding.export_graph()
        network.prepare_for(traces)
        return network

    def prepare_for(self, traces: Traces) -> None:
        """Get ready to learn from traces like these: add their new sites, and count their outputs as usual."""
        proposed = [column for site, column in traces.columns.items() if self.architecture.is_proposed(site)]
        self.draws_per_trace = sum(len(column.traces) for column in proposed) / len(traces)
        self.model = traces.model
        self.structure = Structure.of(traces, self.architecture.observed)
        self.add_sites(self.new_sites(traces))
        self.encoder.widen_bounds(traces)
        count = min(len(traces), MOST_SUMMARIES)
        detector = self.record.detector
        if detector is None or count >= len(detector.simulated):
            features = self.encoder.trace_features(self.pack(traces).others.take(np.arange(count)), None)
            simulated = np.nan_to_num(summarise(self.encoder.outputs, features, count), posinf=np.inf)
            detector = OutOfDistributionDetector(simulated, None if detector is None else detector.real)
        self.record = TrainingRecord(detector)

    def score_held_out(self, traces: Traces) -> None:
        """Record how it does on traces that it has not learned from, for the checks of its own posteriors."""
        self.record = replace(self.record, held_out=HeldOutScores.of(self, traces) if len(traces) else None)

    def note_structure(self, traces: Traces) -> None:
        """Bring the `structure` up to date with more traces, including any that failed or were ruled out."""
        known = self.structure
        added = Structure.of(traces, self.architecture.observed, may_be_fixed=known is None or known.fixed is not None)
        if added is not None and known is not None and len(traces) > _MOST_TRACES_FOR_REPEATS:
            added = replace(added, counts_repeat=known.counts_repeat)
        self.structure = added if known is None else known.merged(added)

    def count_as_usual(self, data: Sequence[Observations]) -> None:
        """Note real data that the network learns from, so that `finds_unusual` accepts them and their like."""
        if (detector := self.record.detector) is not None:
            summaries = summaries_of(self, list(map(self.aligned, data[:MOST_SUMMARIES])))
            self.record = replace(self.record, detector=detector.with_real(summaries))

    def add_sites(self, descriptions: Sequence[dict[str, Any]]) -> None:
        """Make layers for those of the sites from `new_sites` that have none, alike in any process."""
        if descriptions:
            with seeded_layers(np.random.default_rng(len(self.sites))):
                super().add_sites(descriptions)

    def digest(self) -> str:
        """A text that identifies the weights. Checkpoints hold it, so its order is fixed whatever the file's format."""
        tensors: list[Tensor] = list(self.parameters(recurse=False))
        for module in self.children():
            if module is self.tables:
                tensors += [tensor for layers in self.sites.values() for tensor in layers.unshared_weights()]
                tensors += [tensor for table in self.site_tables if table.offsets for tensor in table.parameters()]
            else:
                tensors += module.parameters()
        return hashlib.sha256(b"".join(t.detach().cpu().numpy().tobytes() for t in tensors)).hexdigest()[:12]

    def snapshot(self) -> Self:
        """A copy that further training leaves as it is. It shares what is never changed in place, and so is quick."""
        constants = [self.structure, self.record, *(row for table in self.site_tables for row in table.row_scalings)]
        copies: dict[int, Any] = {id(self.sites): {}} | {id(constant): constant for constant in constants}
        network = copy.deepcopy(self, copies)
        for site, layers in self.sites.items():
            network.sites[site] = SiteLayers(site, copies[id(layers.table)], layers.index, layers.proposes)
        return network

    @property
    def names_read(self) -> list[str]:
        return self.observed

    @property
    def checks(self) -> dict[str, Check]:
        held_out = self.record.held_out
        return {} if held_out is None else {check.name: check for check in (held_out.contraction, held_out.coverage)}

    @property
    def focused_on(self) -> dict[str, Any] | None:
        return None if self.record.focus is None else self.record.focus.data.plain()

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, followed: FollowedDraws = None
    ) -> ProposalState:
        """Get ready to propose for a batch of `size` executions."""
        return self.frozen().begin(observations, size, weighted)

    def frozen(self) -> Proposal:
        """The same proposal in a form that is quicker for many batches, for as long as the weights do not change."""
        return FrozenNetwork(self, self.record, self.structure, self.model, self.fingerprint)

    def finds_unusual(self, observations: Observations) -> bool:
        """Whether these observations are far from all that the network learned from."""
        return self.record.finds_unusual(self, observations)

    def covariates_beyond_training(self, observations: Observations) -> list[str]:
        return covariates.beyond_training(self.encoder, observations)

    def require_covariates(self, observations: Observations) -> None:
        covariates.require_usable(self.encoder, observations)

    @overload
    def infer(
        self, observations: Mapping[str, Any] | storage.PathLike, *, num_samples: int = ..., seed: int | None = ...
    ) -> Posterior: ...

    @overload
    def infer(
        self, observations: Sequence[Mapping[str, Any]], *, num_samples: int = ..., seed: int | None = ...
    ) -> list[Posterior]: ...

    def infer(self, observations: Any, *, num_samples: int = 10_000, seed: int | None = None) -> Any:
        """Draw from the network's own posterior, with no simulator at hand. No weights check it, so it is approximate.

        The simulator must always make the same controlled draws, with the same priors. If not, the model is needed.

        Args:
            observations: As for `pp.infer`. The members of a list go through the network in shared batches. A value
                under the name of a controlled draw fixes that draw.
            num_samples: Samples in each posterior.
            seed: One seed gives one result.

        Returns:
            A `Posterior` over the controlled draws, or a list of them if the observations are a list.

        Example:
            >>> def model():
            ...     pp.observe(Exact(pp.sample(Normal(0, 1), name="mu") + np.random.normal()), name="y")
            >>> network = pp.train(pp.Model(model, reentrant=True), 3000, seed=0)
            >>> posterior = network.infer({"y": 2}, seed=0)
            >>> round(posterior.mean("mu")), posterior.approximate, posterior.runs
            (1, True, 0)
        """
        return infer_without_model(self.frozen(), observations, num_samples, seed)

    def log_prob(self, values: Mapping[str, Any], observations: Mapping[str, Any] | storage.PathLike) -> Array:
        """Evaluate the log density of the posterior that `infer` draws from, in the parameters' own units.

        Args:
            values: Every controlled draw by name, laid out as `posterior[name]` is, with a row for each point.
            observations: One set of data.

        Returns:
            Shape (points,). It is minus infinity outside the prior's support, and at the ends of a continuous one.

        Example:
            >>> network = pp.train(lambda: pp.observe(Normal(pp.sample(Uniform(0, 1), name="a"), 1), name="y"), 200)
            >>> np.isfinite(network.log_prob({"a": [0.5, 2]}, {"y": 1})).tolist()
            [True, False]
        """
        return sampling.log_prob(self.frozen(), values, self._checked_outputs(observations))

    def mode(self, observations: Mapping[str, Any] | storage.PathLike, *, seed: int | None = None) -> dict[str, Any]:
        """Find the most probable point: where `log_prob` is highest. It depends on the units of the parameters.

        Args:
            observations: One set of data.
            seed: For the search, which starts from the best of some thousand draws.

        Returns:
            A value for each controlled draw, by name.

        Example:
            >>> network = pp.train(lambda: pp.observe(Normal(pp.sample(Normal(0, 1), name="a"), 1), name="y"), 3000)
            >>> round(network.mode({"y": 2})["a"])
            1
        """
        return sampling.mode(self.frozen(), self._checked_outputs(observations), seed_sequence(seed))

    def _checked_outputs(self, observations: Any) -> Observations:
        if is_source(observations):
            require_fixed_priors(self, [])
            observations = read_observations(observations, None, network=self)
        require_fixed_priors(self, [data := Observations(observations)])
        if fixed := [name for name in data if name in data.given and name not in self.observed]:
            raise ObservationError(
                f"{fixed[0]!r} is a draw, which only infer can fix. Leave it out of the observations."
            )
        return self.aligned(data)

    def plot(self) -> "Figure":
        """Plot the training and validation losses against the number of traces.

        Returns:
            A matplotlib figure.

        Example:
            >>> network = pp.train(lambda: pp.observe(Normal(pp.sample(Normal(0, 1)), 1), name="y"), 200, seed=0)
            >>> network.plot().savefig("losses.png")
        """
        from pyprob_like.plots import training

        return training(self.history).show()

    def save(self, path: storage.PathLike) -> None:
        """Write the network to an HDF5 file, which `load` opens.

        Args:
            path: The file to write. One that exists is replaced.

        Example:
            >>> network = pp.train(lambda: pp.observe(Normal(pp.sample(Normal(0, 1)), 1), name="y"), 200, seed=0)
            >>> network.save("network.h5")
            >>> pp.load("network.h5").observed
            ['y']
        """
        storage.write_file(path, "network", self.to_tree())

    def to_tree(self) -> dict[str, Any]:
        """The network as plain data, with the keys that docs/formats.md gives."""
        tensors = by_name_in_files(named_tensors(self))
        table_numbers = {table: number for number, table in enumerate(self.site_tables)}
        return {
            "model": self.model,
            "architecture": self.architecture.to_tree(),
            "remembers": self.memory is not None,
            "deep": self.is_deep,
            "graphs": {embedding.output.name: embedding.graph for embedding in self.encoder.user_embeddings},
            "draws_per_trace": self.draws_per_trace,
            **self.encoder.to_tree(),
            "tables": [table.description | {"scalings": table.row_scalings} for table in self.site_tables],
            "sites": [
                [site.prefix, site.name, table_numbers[layers.table], layers.proposes]
                for site, layers in self.sites.items()
            ],
            "history": self.history,
            "finished": self.finished,
            "runs": self.runs,
            "structure": None if self.structure is None else self.structure.to_tree(),
            "refinement": None if self.refinement is None else asdict(self.refinement),
            "fingerprint": self.fingerprint,
            **self.record.to_tree(),
            "weights": {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()},
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any], encoders: Mapping[str, nn.Module] | None = None) -> Self:
        """Rebuild a network from `to_tree`. The user's `encoders`, where given, stand in for their saved graphs."""
        given, graphs = dict(encoders or {}), tree["graphs"]
        if unused := [name for name in given if name not in graphs]:
            raise FileFormatError(f"The network has no encoder of the user's for {listed(map(repr, unused))}.")
        if lacking := [name for name, graph in graphs.items() if graph is None and name not in given]:
            raise FileFormatError(
                f"The file has only the weights of the encoder of {lacking[0]!r}. Open it with "
                f"load(path, encoders={{{lacking[0]!r}: a module of the same kind}})."
            )
        modules = {name: given[name] if name in given else ExportedModule(graph) for name, graph in graphs.items()}
        architecture = Architecture(**tree["architecture"] | {"encoders": modules})
        with seeded_layers(np.random.default_rng(0)):
            outputs = [OutputSpec.from_tree(output) for output in tree["outputs"]]
            readings = [Readings.from_tree(table) for table in tree["readings"]]
            network = cls(outputs, readings, architecture, tree["remembers"], tree["deep"])
            network._restore_sites(tree["tables"], tree["sites"])
        for embedding in network.encoder.user_embeddings:
            embedding.graph = graphs[embedding.output.name]
        tensors = by_name_in_files(named_tensors(network))
        if given and _shapes(tree["weights"]) != _shapes(tensors):
            raise FileFormatError(f"The file's weights do not fit the encoders given for {listed(map(repr, given))}.")
        with torch.no_grad():
            for name, tensor in tensors.items():
                tensor.copy_(torch.from_numpy(tree["weights"][name]).view(tensor.shape))
        network.draws_per_trace = tree["draws_per_trace"]
        network.model = tree["model"]
        network.history = tree["history"]
        network.finished = tree["finished"]
        network.runs = tree["runs"]
        network.structure = Structure.from_tree(tree["structure"]) if tree["structure"] else None
        network.fingerprint, network.record = tree["fingerprint"], TrainingRecord.from_tree(tree)
        network.refinement = Refinement(**tree["refinement"]) if tree["refinement"] else None
        return network

    def _restore_sites(self, tables: list[dict[str, Any]], sites: list[list[Any]]) -> None:
        """Make the tables and the sites that `to_tree` lists. The sites of a table come in the order of its rows."""
        for table_tree in tables:
            description = {key: value for key, value in table_tree.items() if key != "scalings"}
            self.add_table(description, table_tree["scalings"][0])
        sizes = [0] * len(tables)
        for prefix, name, number, proposes in sites:
            table = self.site_tables[number]
            site = table.site._replace(prefix=prefix, name=name)
            self.sites[site] = SiteLayers(site, table, sizes[number], proposes)
            sizes[number] += 1
        for table, table_tree, size in zip(self.site_tables, tables, sizes, strict=True):
            table.add_sites(table_tree["scalings"] * (size if table_tree["shared"] else 1))

    def __repr__(self) -> str:
        draws = listed(map(repr, dict.fromkeys(site.label for site in self.sites)))
        focus = ", focused on one set of data" if self.record.focus else ""
        return f"<Network for {self.model}: proposes {draws} given {listed(map(repr, self.observed))}{focus}>"


def needs_deep_network(traces: Traces, architecture: Architecture) -> bool:
    """Whether some output of these traces has no noise model, so that the network's own draws may be the answer."""
    structure = Structure.of(traces, architecture.observed, may_be_fixed=False)
    return structure is not None and structure.lacks_noise_model


def by_name_in_files(tensors: Iterable[tuple[str, Tensor]]) -> dict[str, Tensor]:
    """Key a network's named tensors as files key them. Names inside a user's module stay as they are."""
    renamed = {}
    for name, tensor in tensors:
        path, separator, users_path = name.partition(".module.")
        saved_path = ".".join(_NAMES_IN_FILES.get(attribute, attribute) for attribute in path.split("."))
        renamed[saved_path + separator + users_path] = tensor
    return renamed


def _shapes(arrays: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(array.shape) for name, array in arrays.items()}


@contextmanager
def seeded_layers(rng: np.random.Generator) -> Iterator[None]:
    """Torch initialises layers from its global generator, and in its default type. Neither may leak in or out."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with seeded_globals(rng):
            yield
    finally:
        torch.set_default_dtype(dtype)
