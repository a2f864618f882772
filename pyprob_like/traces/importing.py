"""The columns of traces, from arrays of simulations that were made elsewhere.

Nothing ran under our control, so all that `simulate` guarantees is checked here. What no run could have given is an
error. What is only improbable gets a warning, from the tests in `design_checks`.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, Shape, detached, in_every_element
from pyprob_like.distributions import Distribution, Exact
from pyprob_like.distributions.constraints import INTEGER
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.distributions.designs import as_design
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.distributions.kinds import Continuous
from pyprob_like.errors import ArgumentError, warn
from pyprob_like.text import listed, suggest
from pyprob_like.traces.columns import Column
from pyprob_like.traces.design_checks import find_sorted, prior_mismatches
from pyprob_like.traces.labels import Alignment, Labels, labels_by_row, labels_of, merged_labels
from pyprob_like.traces.sites import COVARIATE, OBSERVE, SAMPLE, Site

#: A draw on a bound of a continuous prior is moved to this coordinate z, which has a millionth of the mass beyond it.
_Z_AT_BOUND = 4.75
_NAN_ADVICE = (
    "If NaN means that the output is undefined in that run, that is information: give allow_nan=True (--allow-nan). "
    "Do not drop such rows, because that changes the prior."
)


class RowError(ArgumentError):
    """An array has something wrong in the row `row`, which is counted from 0."""

    row = 0


def columns_from_arrays(
    priors: Any, draws: Any, outputs: Any, allow_nan: bool, covariates: Any = None
) -> dict[Site, Column]:
    """Check the arguments of `Traces.from_arrays`, and return a column for each covariate, draw and output."""
    priors, draws, outputs = _by_name("priors", priors), _by_name("draws", draws), _by_name("outputs", outputs)
    _check_names(priors, draws, outputs)
    covariates = _by_name("covariates", covariates) if covariates is not None and len(covariates) else {}
    _check_pandas_indexes(draws | outputs | covariates)
    labels = {name: _prior_labels(name, prior) for name, prior in priors.items()}
    for by_name in (draws, outputs, covariates):
        for name, values in by_name.items():
            by_name[name], labels[name] = _in_one_order(name, values, labels.get(name))
    covariates = {name: _as_designs(name, values, [*draws, *outputs]) for name, values in covariates.items()}
    draws = {name: _as_numbers(f"The draw {name!r}", draws[name]) for name in priors}
    outputs = {name: _as_numbers(f"The output {name!r}", values) for name, values in outputs.items()}
    num_rows = _common_length(draws | outputs | covariates)

    priors = {name: _batch_of_one(name, prior, draws[name].shape[1:]) for name, prior in priors.items()}
    draws = {name: _checked_draws(name, priors[name], values) for name, values in draws.items()}
    sites = [Site(COVARIATE, name, name, shape=values.shape[1:]) for name, values in covariates.items()]
    sites += [Site.of(SAMPLE, name, name, True, prior) for name, prior in priors.items()]
    sites += [_output_site(name, values, allow_nan) for name, values in outputs.items()]
    arrays = draws | {name: _with_dtype(values, values.dtype.kind != "f") for name, values in outputs.items()}

    # The seed is fixed, so the same arrays always give the same traces and warnings.
    rng = np.random.default_rng(0x5EED_A77A)
    for message in prior_mismatches(priors, draws, rng):
        warn(message)
    label = find_sorted(arrays | {name: _as_codes(values) for name, values in covariates.items()}, rng)
    arrays |= covariates
    if label:
        warn(
            f"The rows are in some order of {label}, and training holds out the first ones to judge the network. "
            "So they were shuffled: trace i is not row i."
        )
        order = rng.permutation(num_rows)
        for values in arrays.values():
            values[:] = values[order]
    return {
        site: Column(
            np.arange(num_rows, dtype=np.int32),
            np.full(num_rows, step, dtype=np.int32),
            np.zeros(num_rows, dtype=np.int32),
            arrays[site.label],
            _repeated(priors[site.label], num_rows) if site.kind == SAMPLE else None,
            labels[site.label] if len(labels[site.label] or ()) == len(site.shape) else None,
        )
        for step, site in enumerate(sites)
    }


def _by_name(argument: str, mapping: Any) -> dict[str, Any]:
    """Copy a mapping or a data frame into a dict. Its keys must be different names, and there must be some."""
    if not isinstance(mapping, Mapping) and not hasattr(mapping, "columns"):
        raise ArgumentError(
            f'{argument} must be a mapping by name, as in {{"x": ...}}, not a {type(mapping).__name__}.'
        )
    names = list(mapping)
    if not names:
        raise ArgumentError(f"{argument} is empty. Give at least one name.")
    for name in names:
        if not (isinstance(name, str) and name):
            raise ArgumentError(f"The names in {argument} must be text that is not empty, and one is {name!r:.40}.")
        if names.count(name) > 1:
            raise ArgumentError(f"{argument} has {name!r} twice. Rename one.")
    return {str(name): mapping[name] for name in names}


def _check_names(priors: dict[str, Any], draws: dict[str, Any], outputs: dict[str, Any]) -> None:
    for name in priors:
        if name not in draws:
            hint = suggest(name, draws.keys() - priors.keys())
            raise ArgumentError(f"{name!r} has a prior and no draws.{hint} draws has {listed(map(repr, draws))}.")
    for name in draws:
        if name not in priors:
            raise ArgumentError(f"{name!r} has draws and no prior. Give its prior, or leave it out as noise.")
        if name in outputs:
            raise ArgumentError(f"{name!r} is in both draws and outputs. Remove it from one, or rename it.")


def _as_designs(name: str, values: Any, taken: list[str]) -> Array:
    if name in taken:
        raise ArgumentError(f"{name!r} is a covariate, and also a draw or an output. Remove it from one, or rename it.")
    try:
        return np.atleast_1d(as_design(values))
    except ValueError as error:
        raise ArgumentError(f"The covariate {name!r} cannot be read: {error}.") from None


def _as_codes(values: Array) -> Array:
    """Numbers as they are, and text as the number of its category."""
    return np.unique(values, return_inverse=True)[1].reshape(values.shape) if values.dtype == object else values


def _check_pandas_indexes(arrays: dict[str, Any]) -> None:
    """Refuse pandas objects that have the same row labels in different orders, since rows are paired by position."""
    indexes = [(name, values.index) for name, values in arrays.items() if hasattr(values, "iloc")]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) == len(first) and not index.equals(first) and set(index) == set(first):
            raise ArgumentError(
                f"The indexes of {first_name!r} and {name!r} are in different orders, and rows are paired by position. "
                "Align them with sort_index(), or give to_numpy() if the positions are right."
            )


def _prior_labels(name: str, prior: Any) -> Labels | None:
    """The labels of a prior's parameters. A prior that cannot be used has none, and is refused later."""
    try:
        prior = prior if isinstance(prior, Distribution) else as_distribution(prior)
        batch = type(prior).stack(prior.names, [prior.params])
    except (TypeError, ValueError, OverflowError, RuntimeError):
        return None
    return merged_labels(labels_by_row(f"the prior of {name!r}", batch, [prior.params]) or ())


def _in_one_order(name: str, values: Any, of_prior: Labels | None) -> tuple[Any, Labels | None]:
    """Put labelled rows in the order of their prior's labels, or else in that of the first. Return their labels too.

    Rows whose labels differ in more than their order stay as they are, as a simulator's outputs would.
    """
    if (labels := labels_of(values)) is None:
        return values, of_prior
    is_list = isinstance(values, list | tuple)
    parts = list(values) if is_list else [values]
    by_part = [labels_of(part) or () for part in parts]
    wanted = of_prior or (next(filter(None, by_part), ()) if is_list else labels[1:])
    alignments = [Alignment.of(wanted, axes, whole=True) for axes in by_part]
    if problem := next(filter(None, (alignment.problem for alignment in alignments)), ""):
        if of_prior:
            raise ArgumentError(f"The draw {name!r} {problem.replace('the simulator', 'its prior')}")
        return values, labels[1:]
    parts = [x if move.changes_nothing else move(np.asarray(x)) for x, move in zip(parts, alignments, strict=True)]
    return parts if is_list else parts[0], wanted or None


def _row_error(subject: str, row: int, problem: str, advice: str) -> RowError:
    error = RowError(f"{subject} {problem} in row {row} (counted from 0). {advice}")
    error.row = row
    return error


def _require(holds: Array, subject: str, values: Array, advice: str) -> None:
    """Raise a `RowError` that shows the first of the `values` for which `holds` is false, if there is one."""
    if not holds.all():
        index = np.unravel_index(holds.argmin(), holds.shape)
        element = f" at {list(map(int, index[1:]))}" if index[1:] else ""
        count = np.count_nonzero(~in_every_element(holds))
        others = f"There are {count:,} such rows. " if count > 1 else ""
        shown = "masked" if values[index] is np.ma.masked else f"{values[index]}".replace("nan", "NaN")
        raise _row_error(subject, int(index[0]), f"is {shown:.80}{element}", others + advice)


def _as_numbers(subject: str, given: Any) -> Array:
    """Convert an array-like to numbers of shape (n, ...), none masked or infinite. `subject` names it in errors."""
    given = detached(given)
    try:
        array = np.ma.asarray(given) if isinstance(given, list | tuple | np.ndarray) else np.asarray(given)
        is_regular = array.dtype.kind in "biuf"
    except (ValueError, TypeError):
        array, is_regular = np.empty(len(given), dtype=object), False
    if not array.ndim or not array.size:
        raise ArgumentError(f"{subject} must be an array with a row for each run, and is {given!r:.60}.")
    _require(~np.ma.getmaskarray(array), subject, array, "Every run needs a value. An undefined output is NaN.")
    values = (
        np.asarray(array) if is_regular else _stack_rows(subject, given if isinstance(given, list | tuple) else array)
    )
    _require(~np.isinf(values), subject, values, "It must be finite. Transform it, or write NaN if it is undefined.")
    return values


def _stack_rows(subject: str, rows: Any) -> Array:
    """Stack rows that NumPy did not read as one array of numbers, or raise a `RowError` for the first that is wrong."""
    arrays: list[Array] = []
    for row, value in enumerate(rows):
        try:
            array = np.asarray(detached(value))
            if array.dtype == object and all(isinstance(element, Real | np.bool_) for element in array.flat):
                array = np.array(array.tolist())
        except (ValueError, TypeError):
            array = np.array(None)
        if array.dtype.kind not in "biuf" or np.ma.is_masked(value):
            raise _row_error(subject, row, f"is {value!r:.60}", "It must be a real number, or an array of them.")
        if arrays and array.shape != arrays[0].shape:
            advice = f"Every row must have the shape of the first, {arrays[0].shape}."
            raise _row_error(subject, row, f"has the shape {array.shape}", advice)
        arrays.append(array)
    return np.stack(arrays)


def _common_length(arrays: dict[str, Array]) -> int:
    (first_name, first), *others = arrays.items()
    for name, values in others:
        if len(values) != len(first):
            hint = " Transpose it, so that runs lie along the first axis." * (len(first) in values.shape)
            raise ArgumentError(
                f"Every array needs one row for each run. {first_name!r} has {len(first):,} rows, and {name!r} has "
                f"{len(values):,}, with the shape {values.shape}.{hint}"
            )
    return len(first)


def _batch_of_one(name: str, given: Any, shape: Shape) -> Distribution:
    """Return a prior as a batch of one row whose draws have this `shape`, repeated along any leading axes of that."""
    try:
        prior = given if isinstance(given, Distribution) else as_distribution(given)
        _ = prior.arrays
    except (TypeError, ArgumentError) as error:
        raise ArgumentError(f"The prior of {name!r} cannot be used. {error}.") from None
    batch = type(prior).stack(prior.names, [prior.params])
    if shape == prior.shape:
        return batch
    leading = shape[: max(0, len(shape) - len(prior.shape))]
    if shape != leading + prior.shape or isinstance(prior, Foreign):
        raise ArgumentError(
            f"Each row of the draw {name!r} has the shape {shape}, and its prior, {prior!r}, draws the shape "
            f"{prior.shape}. Give a prior of the rows' shape, or reshape the draws."
        )
    return batch.of(batch.names, [np.broadcast_to(array[0], (1, *leading, *array.shape[1:])) for array in batch.given])


def _repeated(prior: Distribution, num_rows: int) -> Distribution:
    """Return `num_rows` copies of a batch of one, which share their memory where they can."""
    if isinstance(prior, Foreign):
        return prior.take(np.zeros(num_rows, dtype=int))
    return prior.of(prior.names, [np.broadcast_to(array, (num_rows, *array.shape[1:])) for array in prior.given])


def _with_dtype(values: Array, whole: bool) -> Array:
    """Copy values into the type that traces have for whole numbers, or for real ones."""
    return np.array(values, dtype=np.int64 if whole else np.float64, order="C")


def _checked_draws(name: str, prior: Distribution, values: Array) -> Array:
    """Return a copy of the draws in the type that their prior, a batch of one, gives. It must be able to draw them."""
    subject = f"The draw {name!r}"
    _require(~np.isnan(values), subject, values, "Every run needs all of its draws.")
    if prior.discrete:
        advice = f"Its prior, {prior.take(0)!r}, draws only whole numbers."
        reals = values.astype(np.float64)
        _require((reals == np.floor(reals)) & (np.abs(reals) < 2.0**63), subject, values, advice)
    values = _with_dtype(values, prior.discrete)
    scorer = _repeated(prior, len(values)) if isinstance(prior, Foreign) else prior
    possible = scorer.log_prob_of_draws(values.astype(np.float64, copy=False)) > -np.inf
    advice = f"That is outside the support of its prior, {prior.take(0)!r}. State the prior that the runs came from."
    _require(possible, subject, values, advice)
    # A grid may include the bounds, where z is infinite. No prior draws them, and no network can learn them.
    if isinstance(prior, Continuous):
        for bound, z in zip(prior.bounds(), (-_Z_AT_BOUND, _Z_AT_BOUND), strict=True):
            if (on_bound := values == bound).any():
                np.copyto(values, prior.from_z(z), where=on_bound)
    return np.maximum(values, np.finfo(np.float64).tiny) if prior.on_simplex else values


def _output_site(name: str, values: Array, allow_nan: bool) -> Site:
    """Check an output, and return the site at which a simulator would observe it as `Exact`."""
    subject = f"The output {name!r}"
    if values.dtype.kind != "f":
        advice = "That is too large for an exact count. Give the output as floats."
        _require(INTEGER.holds(values.astype(np.float64)), subject, values, advice)
        exact = Exact(0)
    elif allow_nan and np.isnan(values).any():
        exact = Exact(0.0, allow_nan=True)
    else:
        _require(~np.isnan(values), subject, values, _NAN_ADVICE)
        exact = Exact(0.0)
    return Site(OBSERVE, name, name, False, values.shape[1:], type(exact).__name__, exact.names)
