"""Covariates from a table's columns: one value for each subject, or one for each of its rows.

The simulator decides which, and whether a column is numbers or text. A column of dates or durations becomes numbers.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import chain, pairwise
from typing import Any

import numpy as np

from pyprob_like.errors import ObservationError, warn
from pyprob_like.reading.cells import Cells, MergedCell, NumberParser, UnusableCell, is_missing, number_readings
from pyprob_like.reading.dates import UNITS, DateParser, TimeAxis, is_date, is_time_of_day
from pyprob_like.reading.names import CovariateLayout, SimulatorNames, normalize_name
from pyprob_like.text import listed

GROUPING_ADVICE = "If the rows are of several observations, group them with --by (by= in read_observations)."
_UNIT_OPTION, _ORIGIN_OPTION = "--time-unit (time_unit=)", "--time-origin (time_origin=)"
#: Values that are all so many times larger than any in simulations are probably in another unit.
_OTHER_UNIT_FACTOR = 50
#: The normalised titles of columns that say whose each row is.
_SUBJECT_TITLE = re.compile(
    r"(u?subj(ect)?|pat(ient)?|participant|person|individual|animal|mouse|rat|plant|specimen|group|id)"
    r"[_.]?(id|no\.?|nr|num|number|code|name|#)?|.*_id"
)


def read_covariates(
    source: str,
    columns: Mapping[str, Cells],
    groups: Mapping[str, Sequence[int]],
    names: SimulatorNames,
    parser: NumberParser,
    time_axis: TimeAxis,
    origins: Cells | None,
) -> dict[str, dict[str, Any]]:
    """Return the covariates of each group, by name.

    Args:
        source: The words that name the table.
        columns: The cells of each covariate.
        groups: The rows of each group, by its label. That is empty if the table is not grouped.
        names: The simulator's names.
        parser: The reader of the table's numbers.
        time_axis: The unit and the origin for dates.
        origins: The cells of the column that has the origin, if one does.
    """
    columns = {name: _filled(cells, names.covariates[name].categories) for name, cells in columns.items()}
    timed = {name: cells for name, cells in columns.items() if not names.is_text(name) and _has_times(cells)}
    if timed:
        is_series = any(not names.covariates[name].is_single for name in timed)
        columns |= _as_times(source, timed, groups, time_axis, _filled(origins) if origins else None, is_series)
    elif time_axis != TimeAxis():
        raise ObservationError(
            f"A unit or an origin of time was given, and no covariate in {source} has dates or durations. Numbers are "
            "taken as they are."
        )
    covariates: dict[str, dict[str, Any]] = {label: {} for label in groups}
    for name, cells in columns.items():
        layout = names.covariates[name]
        cells = _as_categories(cells, layout.categories) if layout.categories else _as_numbers(cells, parser)
        for label, rows in groups.items():
            covariates[label][name] = _for_subject(f"The covariate {name!r}", layout, cells.at(rows), source, label)
        _warn_if_unlike_simulations(name, layout, {label: covariates[label][name] for label in groups}, source)
    return covariates


def read_covariate_arrays(
    source: str, data: dict[str, Any], others: list[tuple[str, Any]], names: SimulatorNames, time_axis: TimeAxis
) -> dict[str, Any]:
    """Return one observation's `data` with its covariates read. They are values or lists, which may differ in length.

    `others` has the rest of the file by title, where the origin of time or a column of subjects may be.
    """

    def as_column(title: str, value: Any) -> Cells:
        if not isinstance(value, list):
            return Cells([value], lambda _: f"{source}, {title!r}")
        return Cells(value, lambda index: f"{source}, {title!r} at index {index}")

    columns = {name: as_column(name, value) for name, value in data.items() if name in names.covariates}
    # A matrix is no column, and is left as it is.
    columns = {name: cells for name, cells in columns.items() if not any(isinstance(row, list) for row in cells.values)}
    titled = [*data.items(), *others]
    origin_index = time_axis.origin_column(source, [title for title, _ in titled])
    origins = None if origin_index is None else as_column(*titled[origin_index])
    rows = range(max(len(cells or ()) for cells in (*columns.values(), origins)))
    covariates = read_covariates(source, columns, {"": rows}, names, NumberParser((), True), time_axis, origins)[""]
    refuse_several_subjects(source, [(title, value) for title, value in others if isinstance(value, list)], covariates)
    return data | covariates


def refuse_several_subjects(source: str, unused: list[tuple[str, list[Any]]], covariates: Mapping[str, Any]) -> None:
    """Raise if a table that is not grouped has an `unused` column which looks as if it named subjects.

    Where covariates have a value for each row, any number of rows fits the simulator, so nothing else would notice.
    Such a column repeats its labels. Either its title gives it away, or some covariate starts anew with each label.
    """
    for title, column in unused:
        series = [values for values in covariates.values() if isinstance(values, list) and len(values) == len(column)]
        labels = [str(cell.value if isinstance(cell, MergedCell) else cell) for cell in column]
        subjects = [label for label in dict.fromkeys(labels) if not is_missing(label)]
        if not series or not title or not 1 < len(subjects) < len(labels):
            continue
        if any(len({*zip(labels, values, strict=True)}) == len({*labels}) for values in series):
            continue  # A covariate tells the simulator of these groups.
        starts_anew = 3 * len(subjects) <= len(labels) and any(
            not _rises(values, [""] * len(labels)) and _rises(values, labels) for values in series
        )
        if starts_anew or _SUBJECT_TITLE.fullmatch(normalize_name(title)):
            raise ObservationError(
                f"{source} seems to have the rows of {len(subjects):,} subjects, which {title!r} tells apart. For a "
                f"posterior of each, give --by {title!r} (by= in read_observations). If the rows are one observation, "
                "remove that column."
            )


def _warn_if_unlike_simulations(name: str, layout: CovariateLayout, by_group: dict[str, Any], source: str) -> None:
    """Warn of a covariate's values that are out of order, or that look to be in another unit."""
    if layout.ascends and (unsorted := [label for label, values in by_group.items() if values != sorted(values)]):
        warn(
            f"{name!r} is out of order in {_subject(source, unsorted[0])}, and it ascends in simulations. The rows "
            "are taken as they come, so sort them if the simulator relies on that."
        )
    if layout.largest:
        sizes = np.abs(np.hstack(list(by_group.values())))
        if sizes.any() and sizes[sizes > 0].min() > _OTHER_UNIT_FACTOR * layout.largest:
            warn(
                f"{name!r} in {source} has values such as {sizes.max():g}, and simulations have at most "
                f"{layout.largest:.3g}. Check its unit. If these are a spreadsheet's numbers for dates, "
                "format them as dates."
            )


def _rises(values: list[Any], labels: list[str]) -> bool:
    """Whether the values rise from row to row among those with the same label."""
    by_label = sorted(zip(labels, values, strict=True), key=lambda pair: pair[0])
    return all(first < second for (label, first), (next_label, second) in pairwise(by_label) if label == next_label)


def _subject(source: str, label: str) -> str:
    return f"the group {label!r} of {source}" if label else source


def _filled(cells: Cells, categories: Sequence[str] = ()) -> Cells:
    """Give each row of a merged cell its value, and make missing values None. A category such as "none" is a value."""
    filled, folded = [], {category.casefold() for category in categories}
    for where, cell in cells:
        if isinstance(cell, MergedCell):
            if not cell.is_below:
                raise ObservationError(f"{where} is merged with a cell of another column. Unmerge it.")
            cell = cell.value
        if isinstance(cell, UnusableCell):
            raise ObservationError(f"{where} {cell.problem}")
        cell = cell.strip() if isinstance(cell, str) and cell not in categories else cell
        is_category = isinstance(cell, str) and cell.casefold() in folded
        filled.append(None if is_missing(cell) and not is_category else cell)
    return cells.with_values(filled)


def _for_subject(what: str, layout: CovariateLayout, cells: Cells, source: str, label: str) -> Any:
    """The list of a subject's values, or its one value if the layout is single. Gaps are allowed only beside that."""
    if not layout.is_single:
        for where in (where for where, value in cells if value is None):
            raise ObservationError(f"{where} is missing. {what} is needed in every row: fill it in, or delete the row.")
        return cells.values
    places: dict[Any, str] = {}
    for where, value in cells:
        if value is not None:
            places.setdefault(value, where.removeprefix(f"{source}, "))
    if not places:
        raise ObservationError(f"{what} has no value in {_subject(source, label)}. Fill it in, in at least one row.")
    if len(places) > 1:
        examples = " and ".join(f"{value!s:.40} ({place})" for value, place in list(places.items())[:2])
        advice = "Correct it, or have the simulator read it for each row." if label else GROUPING_ADVICE
        raise ObservationError(f"{what} takes one value, and {_subject(source, label)} has {examples}. {advice}")
    return next(iter(places))


def _as_numbers(cells: Cells, parser: NumberParser) -> Cells:
    for where, cell in cells:
        if is_time_of_day(cell):
            raise ObservationError(
                f"{where}: {str(cell)!r} may be a time of day or a duration. Write it as a number in the simulator's "
                "unit, or with its date, as in 2024-05-31 14:30."
            )
    return cells.with_values([parser.read(where, cell, False) for where, cell in cells])


def _as_categories(cells: Cells, categories: Sequence[str]) -> Cells:
    """Read cells as text. One that differs from just one category, in letter case or as 1 does from 01, is that one."""

    def is_alike(text: str, category: str) -> bool:
        numbers = set(number_readings(text).values())
        is_same_number = len(numbers) == 1 and numbers == set(number_readings(category).values())
        return is_same_number or text.casefold() == category.casefold()

    texts: dict[str, str | None] = {repr(None): None}
    for where, cell in cells:
        if repr(cell) in texts:
            continue
        text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
        # A cell that is stored as a number has lost its spelling.
        is_exact = isinstance(cell, str) and text in categories
        alike = [text] if is_exact else [category for category in categories if is_alike(text, category)]
        if len(alike) > 1:
            raise ObservationError(f"{where}: {text!r} could be {listed(map(repr, alike))}. Write it exactly, as text.")
        if alike and alike != [text]:
            warn(f"{where}: {text!r} is taken for the category {alike[0]!r}, here and below.")
        texts[repr(cell)] = alike[0] if alike else text
    return cells.with_values([texts[repr(cell)] for cell in cells.values])


def _has_times(cells: Cells) -> bool:
    """Whether a column has dates or durations. Digits such as 20240531 are a date only if all of its cells are."""
    values = [cell for cell in cells.values if cell is not None]
    are_times = [isinstance(cell, timedelta) or is_date(cell) for cell in values]
    has_plain_time = any(is_time and not str(cell).isdigit() for cell, is_time in zip(values, are_times, strict=True))
    return has_plain_time or (bool(values) and all(are_times))


def _as_times(
    source: str,
    columns: Mapping[str, Cells],
    groups: Mapping[str, Sequence[int]],
    time_axis: TimeAxis,
    origins: Cells | None,
    is_series: bool,
) -> dict[str, Cells]:
    """Turn columns of durations or dates into numbers, and say what was assumed. A group's dates share one origin."""
    dated = [name for name, cells in columns.items() if not all(isinstance(c, timedelta | None) for _, c in cells)]
    subject = f"{listed(map(repr, columns))} in {source}"
    has_one_origin = origins is None and time_axis.origin is not None
    origins = origins or Cells([time_axis.origin] * has_one_origin, lambda _: "The origin of time")
    if origins and not dated:
        raise ObservationError(f"An origin of time was given, and {subject} has durations, which need none.")
    if dated and not origins and not is_series:
        raise ObservationError(f"{subject} has a date. Say which date is the simulator's zero with {_ORIGIN_OPTION}.")
    # An origin that the user typed must not decide the order of days and months in the file, nor follow it.
    in_file = chain(*(columns[name] for name in dated), () if has_one_origin else origins)
    parser = DateParser(pair for pair in in_file if pair[1] is not None)
    origins = _as_dates(origins, DateParser(origins) if has_one_origin else parser)
    spans = {name: _as_dates(cells, parser) if name in dated else cells for name, cells in columns.items()}
    moments = [moment for cells in (origins, *map(spans.__getitem__, dated)) for _, moment in cells if moment]
    if len({moment.tzinfo for moment in moments}) > 1:
        raise ObservationError(f"The origin of time needs a time zone if {subject} has them, and otherwise has none.")
    unit = time_axis.unit or _implied_unit(subject, list(columns), moments if len(dated) == len(columns) else [])

    for label, rows in groups.items() if dated else ():
        if origins:
            cells = origins if has_one_origin else origins.at(rows)
            origin = _for_subject("The origin of time", CovariateLayout(0, False), cells, source, label)
        else:
            origin = min((moment for name in dated for _, moment in spans[name].at(rows) if moment), default=None)
        for name in dated:
            for row, moment in zip(rows, spans[name].at(rows).values, strict=False):
                spans[name].values[row] = moment and moment - origin
    defaults = [_UNIT_OPTION] * (time_axis.unit is None) + [_ORIGIN_OPTION] * bool(dated and not origins)
    if defaults:
        earliest = "the earliest date" if "" in groups else "each group's earliest date"
        since = f" since {time_axis.origin or earliest}" if dated else ""
        warn(f"{subject} is read as {unit}{since}. If the simulator counts otherwise, give {' or '.join(defaults)}.")
    return {
        name: cells.with_values([None if span is None else span / UNITS[unit] for span in cells.values])
        for name, cells in spans.items()
    }


def _as_dates(cells: Cells, parser: DateParser) -> Cells:
    """Read a column's dates. Beside text with times of day, one without is an omission, and need not be midnight."""
    if any(isinstance(cell, str) and ":" in cell for cell in cells.values):
        for where in (where for where, cell in cells if isinstance(cell, str) and ":" not in cell):
            raise ObservationError(f"{where} has no time of day, and others do. For midnight, write 00:00.")
    return cells.with_values([None if cell is None else parser.read(where, cell) for where, cell in cells])


def _implied_unit(subject: str, names: list[str], moments: list[datetime]) -> str:
    """The unit that all of the covariates' names have in them, or days if none has one and the moments are dates."""
    words = [{f"{word.removesuffix('s')}s" for word in normalize_name(name).split("_")} for name in names]
    units = {frozenset(in_name & UNITS.keys()) for in_name in words}
    if len(units) == 1 and len(named := units.pop()) <= 1:
        if named:
            return next(iter(named))
        if moments and not any(moment.hour or moment.minute or moment.second for moment in moments):
            return "days"
    raise ObservationError(
        f"{subject} has dates or durations, and the simulator takes numbers. Give its unit of time with "
        f"{_UNIT_OPTION}: one of {listed(UNITS)}."
    )
