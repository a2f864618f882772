"""TensorBoard logs."""

import time
from collections import Counter
from typing import Any

import numpy as np

from pyprob_like.errors import Error
from pyprob_like.execution import Simulator
from pyprob_like.execution.interface import Interference
from pyprob_like.inference.conditioning import NoLikelihood
from pyprob_like.inference.importance import ImportanceSampling
from pyprob_like.inference.weighing import Query
from pyprob_like.inference.weights import Weights
from pyprob_like.nn import Network
from pyprob_like.storage import PathLike
from pyprob_like.traces import Observations, Traces
from pyprob_like.training.learner import Validation

_MOST_SITES = 100
_QUERIES, _SAMPLES = 4, 128
#: ESS is measured less often where its executions would be more than this share of the training traces.
_SHARE_FOR_ESS = 0.1


class Monitor:
    """The horizontal axis is the number of traces learned from. With a `model`, ESS is logged too."""

    def __init__(self, log_dir: PathLike, start: int, held_out: Traces, model: Simulator | None) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # A run that resumes hides whatever its last start logged after the checkpoint.
        self._writer: Any = SummaryWriter(str(log_dir), purge_step=start + 1 if start else None)
        self._model, self._held_out = model, held_out.take(np.arange(min(_QUERIES, len(held_out))))
        self._logged, self._time, self._measured = start, time.monotonic(), start

    def log(self, traces: int, found: Validation, network: Network, is_last: bool) -> None:
        now, scalars = time.monotonic(), {"loss/training": found.training_loss, "loss/validation": found.loss}
        scalars["traces_per_second"] = (traces - self._logged) / (now - self._time)
        by_name: Counter[str] = Counter()
        for site, loss in found.by_site.items():
            if site.label in by_name or len(by_name) < _MOST_SITES:
                by_name.update({site.label: loss})
        for tag, value in (scalars | {f"loss_by_site/{name}": loss for name, loss in by_name.items()}).items():
            self._writer.add_scalar(tag, value, traces)
        if self._model is not None and (is_last or _SHARE_FOR_ESS * (traces - self._measured) >= _QUERIES * _SAMPLES):
            shares = [self._ess_share(self._model, network, index) for index in range(len(self._held_out))]
            if np.isfinite(shares).all():
                self._writer.add_scalar("ess/median_share", np.median(shares), traces)
                self._writer.add_scalar("ess/least_share", min(shares), traces)
            self._measured = traces
        self._writer.flush()
        self._logged, self._time = traces, now

    def close(self) -> None:
        self._writer.close()

    def _ess_share(self, model: Simulator, network: Network, index: int) -> float:
        """Of importance sampling, given one held-out trace. Zero if that fails; NaN with no likelihood."""
        outputs: dict[str, dict[int, Any]] = {}
        for site, column in self._held_out.take(np.array([index])).columns.items():
            if network.architecture.is_output(site):
                outputs.setdefault(site.label, {}).update(zip(column.steps.tolist(), column.values, strict=True))
        size = min(_SAMPLES, model.limits.batch)
        try:
            data = Observations({name: [own[step] for step in sorted(own)] for name, own in outputs.items()})
            weighted = ImportanceSampling(Query(data, network, data))(model, size, np.random.default_rng(index))
            return Weights(weighted.log_weights).ess / size
        except (Error, Interference) as error:
            return np.nan if isinstance(error, NoLikelihood) else 0.0
