"""Check a query's covariates against those that a network learned from, with no simulator at hand."""

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.designs import CovariateType
from pyprob_like.errors import ObservationError
from pyprob_like.execution.covariates import given_values
from pyprob_like.nn.embeddings import ObservationEncoder
from pyprob_like.nn.features import OutputSpec
from pyprob_like.traces import Observations

#: The bounds of a covariate come from the first traces, so a value may lie beyond them by this share of their range.
_MARGIN = 0.05


def beyond_training(encoder: ObservationEncoder, data: Observations) -> list[str]:
    """For each covariate with a value outside of those of training, a clause that says so."""
    findings = []
    for spec in encoder.outputs:
        observed = data.get(spec.name)
        if not spec.is_covariate or observed is None or not len(observed):
            continue
        values = np.concatenate([np.ravel(value) for value in observed.designs(_rank(spec)) if value is not None])
        if spec.bounds is None:
            if unknown := [value for value in values.tolist() if value not in spec.categories]:
                findings.append(f"{spec.name!r} is {unknown[0]!r:.60}, which training never had")
        else:
            low, high = spec.bounds
            margin = _MARGIN * (high - low) + 1e-6 * abs(high)
            if (outside := values[(values < low - margin) | (values > high + margin)]).size:
                trained = f"{low:.4g} to {high:.4g}" if low < high else f"only {low:.6g}"
                findings.append(f"{spec.name!r} has the value {outside[0]:.6g}, and training had {trained}")
    return findings


def require_usable(encoder: ObservationEncoder, data: Observations) -> None:
    """Raise unless each covariate is given, complete and of its type, with a value for each reading it goes with."""
    specs = {spec.name: spec for spec in encoder.outputs}
    values = {name: _given(spec, data) for name, spec in specs.items() if spec.is_covariate}
    for readings in encoder.readings:
        output, observed = specs[readings.name], data.get(readings.name)
        if observed is None or not output.varies:
            continue
        num_readings = _length(output, observed.sequence(output.rank))
        lengths = {
            pair.name: _length(specs[pair.name], values[pair.name]) for pair in readings.covariates if not pair.offset
        }
        for grouping in readings.groupings:
            if (name := grouping.covariate) is not None:
                lengths[name] = int(np.sum(values[name])) if grouping.is_counts else _length(specs[name], values[name])
        for name, length in lengths.items():
            if length != num_readings:
                raise ObservationError(
                    f"The covariate {name!r} is for {length:,} readings, and {readings.name!r} has {num_readings:,}. "
                    "Give both for each reading, with None for a reading that is missing."
                )


def _rank(spec: OutputSpec) -> int:
    """The number of axes of a covariate's value, as the user gives it."""
    return spec.rank - bool(spec.categories)


def _given(spec: OutputSpec, data: Observations) -> list[Array]:
    is_text = any(isinstance(category, str) for category in spec.categories)
    return given_values(data, spec.name, CovariateType(_rank(spec), "O" if is_text else "f"))


def _length(spec: OutputSpec, values: list[Array] | list[Array | None]) -> int:
    """The length of the first of a spec's `dims`, in some data."""
    return len(values[0]) if spec.unrolled and len(values) == 1 and values[0] is not None else len(values)
