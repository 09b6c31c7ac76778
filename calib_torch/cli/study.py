"""From the settings of a problem to its sources."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import insar
from ..arrays import distinct_rows
from ..errors import InputError, check_choice, warn
from ..io.tables import find_columns, read_table
from ..model.alignment import align
from ..model.source import Source
from ..problems import data_path, read_kilauea
from ..simulators.function import as_simulator
from .objects import as_list, code_or_word, make_process, make_simulator
from .schema import Config, Problem

__all__ = ["Reader", "Study", "load_study", "numbers", "source_name"]

_LAYOUT = ("delimiter", "header", "skip_rows", "sheet")
_NOT_PER_SOURCE = (
    "name",
    "theta",
    "source",
    "sources",
    "shared_trend",
    "tolerance",
    "stack",
    "data_dir",
    "images",
    "downsample",
    "pixels",
    "span",
    "reality",
)


class Reader:
    """Reads a run's tables with its options. All their dates count from one origin, `time`."""

    def __init__(self, config: Config) -> None:
        self._options: dict[str, Any] = {
            key: value for key, value in asdict(config.read).items() if value is not None
        }
        self.time: dict[str, Any] = {}

    def __call__(
        self, path: str, columns: list[str] | None = None, layout: bool = True
    ) -> pd.DataFrame:
        """Without `layout`, the options that describe one file's arrangement are left out."""
        file = data_path(path.removeprefix("builtin:")) if path.startswith("builtin:") else path
        options = {
            key: value for key, value in self._options.items() if layout or key not in _LAYOUT
        }
        table = read_table(file, columns, drop_missing=False, **options | self.time)
        self.time = table.attrs.get("time", self.time)
        return table


def numbers(table: pd.DataFrame, wanted: list[str], path: object) -> pd.DataFrame:
    """The wanted columns, which must be numeric."""
    places = find_columns(list(table.columns), wanted, path)
    chosen = table.iloc[:, list(places.values())].set_axis(list(places), axis=1)
    for name, column in chosen.items():
        if not pd.api.types.is_numeric_dtype(column):
            raise InputError(
                f"Column {name!r} of {path} holds text, such as {column.dropna().iloc[0]!r}. "
                "Choose a column of numbers, or remove the units from its cells."
            )
    return chosen


def source_name(label: object) -> str:
    """A cell of the source column as a name."""
    return f"{label:.15g}" if isinstance(label, float) else str(label)


@dataclass
class Study:
    """Sources, and for InSAR the whole image behind each."""

    sources: list[Source]
    images: dict[str, insar.Image] = field(default_factory=dict)


def load_study(config: Config, read: Reader) -> Study:
    problem = config.problem
    if problem.images is not None:
        return _kilauea(config)
    if problem.sources is not None and not isinstance(problem.sources, dict):
        raise InputError("problem.sources must map each source's name to its own settings.")
    name: Any
    own = {str(name): entry or {} for name, entry in (problem.sources or {}).items()}
    for name, entry in own.items():
        for key in entry if isinstance(entry, dict) else [entry]:
            check_choice(
                f"key of source {name!r}:",
                key,
                [k for k in asdict(problem) if k not in _NOT_PER_SOURCE],
            )
    files = as_list(problem.data)
    stems = [Path(file).stem for file in files]
    tables: list[tuple[str | None, Problem, pd.DataFrame, str]] = []
    for file, stem in zip(files, stems, strict=True):
        name = (
            None
            if len(files) == 1 and not own
            else stem
            if stems.count(stem) == 1
            else f"{Path(file).parent.name}_{stem}"
        )
        tables += _split(read, file, name, problem, own)
    for name, entry in own.items():
        if "data" in entry:
            tables += _split(read, entry["data"], name, replace(problem, source=None), own)
        check_choice("source", name, [found for found, *_ in tables if found is not None])
    if not tables:
        raise InputError("There are no measurements. Give a table as problem.data=FILE.")
    simulators: dict[str, Any] = {}
    sources = []
    for name, settings, table, file in tables:
        key = repr(
            [
                getattr(settings, k)
                for k in (
                    "simulator",
                    "program",
                    "black_box",
                    "workers",
                    "timeout",
                    "on_failure",
                    "grid",
                )
            ]
        )
        if key not in simulators:
            simulators[key] = as_simulator(make_simulator(settings, config))
        sources.append(_source(name, settings, table, file, simulators[key], config))
    return Study([_stack(sources, problem)] if problem.stack else sources)


def _split(
    read: Reader, file: str, name: str | None, problem: Problem, own: dict[str, Any]
) -> list[tuple[str | None, Problem, pd.DataFrame, str]]:
    """A file's sources, each with its settings and rows."""
    settings = replace(problem, **own.get(name or "", {}))
    columns = [*as_list(problem.source), *as_list(settings.x), *as_list(settings.y)]
    columns += [value for value in (settings.weights, settings.noise_sd) if isinstance(value, str)]
    named = settings.x is not None and settings.y is not None and not (own and problem.source)
    table = read(file, list(dict.fromkeys(columns)) if named else None)
    if problem.source is None:
        return [(name, settings, table, file)]
    (place,) = find_columns(list(table.columns), [problem.source], file).values()
    labels = table.iloc[:, place]
    if labels.isna().any():
        warn(
            f"{file}: dropped {labels.isna().sum()} of {len(table)} rows with no value for "
            f"{problem.source!r}."
        )
    groups = table.drop(columns=table.columns[place]).groupby(labels, sort=False)
    parts = {source_name(label): rows for label, rows in groups}
    if len({label.casefold() for label in parts}) < len(parts):
        warn(
            f"{file}: some of the sources {list(parts)} differ only in letter case, and are kept "
            "apart."
        )
    return [
        (label, replace(problem, **own.get(label, {})), rows, file) for label, rows in parts.items()
    ]


def _source(
    name: str | None,
    settings: Problem,
    table: pd.DataFrame,
    file: str,
    simulator: Any,
    config: Config,
) -> Source:
    extras = {key: getattr(settings, key) for key in ("weights", "noise_sd")}
    taken = [
        *as_list(settings.x),
        *as_list(settings.y),
        *(v for v in extras.values() if isinstance(v, str)),
    ]
    used = find_columns(list(table.columns), taken, file).values()
    rest = [str(column) for index, column in enumerate(table.columns) if index not in used]
    inputs, outputs = as_list(settings.x), as_list(settings.y)
    if not inputs or not outputs:
        if len(rest) != (not inputs) + (not outputs):
            raise InputError(
                f"{file} has the columns {list(table.columns)}. Say which are problem.x and "
                "problem.y."
            )
        inputs, outputs = inputs or rest[:1], outputs or rest[-1:]
    x, y = numbers(table, inputs, file), numbers(table, outputs, file)
    if both := set(find_columns(list(table.columns), inputs, file).values()) & set(
        find_columns(list(table.columns), outputs, file).values()
    ):
        raise InputError(
            f"Column {table.columns[min(both)]!r} is in both problem.x and problem.y. Choose again."
        )
    return Source(
        x,
        y,
        simulator,
        **{
            key: numbers(table, [value], file) if isinstance(value, str) else value
            for key, value in extras.items()
        },
        trend=code_or_word(settings.trend, "problem.trend"),
        bias=make_process(settings.bias, config, "problem.bias"),
        noise_correlation=settings.noise_correlation and read_table(settings.noise_correlation),
        noise_prior=settings.noise_prior,
        parameters=None if settings.parameters is None else as_list(settings.parameters),
        name=name,
    )


def _stack(sources: list[Source], problem: Problem) -> Source:
    """The mean of aligned sources, as one source without a bias."""
    first = sources[0]
    distinct, rows = zip(*(distinct_rows(source.x) for source in sources), strict=True)
    plain = all(
        s.simulator is first.simulator
        and s.weights is None
        and s.noise_sd is None
        and s.x.shape[1] == first.x.shape[1]
        for s in sources
    )
    union, places = align(distinct, problem.tolerance) if plain else (first.x, [])
    if not plain or any(len(index) < len(union) for index in places):
        raise InputError(
            "problem.stack needs sources with the same inputs and simulator, and no weights or "
            "noise_sd."
        )
    means = [
        np.bincount(index[own], s.y) / np.bincount(index[own])
        for s, index, own in zip(sources, places, rows, strict=True)
    ]
    x, y = (
        pd.DataFrame(union, columns=first.input_names),
        pd.Series(np.mean(means, 0), name=first.output_name),
    )
    return Source(
        x, y, first.simulator, trend=first.trend, parameters=first.parameters, name="stack"
    )


def _kilauea(config: Config) -> Study:
    problem = config.problem
    check_choice("problem.downsample", problem.downsample, ["published", "uniform", "quadtree"])
    if problem.downsample == "published" and problem.pixels != 400:
        raise InputError("problem.pixels needs problem.downsample=uniform or quadtree.")
    found = read_kilauea(
        problem.data_dir, problem.images if isinstance(problem.images, list) else [problem.images]
    )
    images = {entry.name: entry.image for entry in found}
    simulators: list[Any] = [entry.simulator for entry in found]
    samples = [entry.published for entry in found]
    if problem.stack:
        each, images = simulators, {"stack": insar.stack(list(images.values()))}
        simulators = [lambda x, theta: sum(mogi(x, theta) for mogi in each) / len(each)]
        samples = [insar.Sample(*(np.mean(column, 0) for column in zip(*samples, strict=True)))]
    if problem.downsample == "uniform":
        samples = insar.uniform(list(images.values()), problem.pixels, config.seed)
    elif problem.downsample == "quadtree":
        samples = insar.quadtree(list(images.values()), problem.pixels)
    bias = None if problem.stack else make_process(problem.bias, config, "problem.bias")
    trend = code_or_word(problem.trend, "problem.trend")
    sources = [
        Source(
            pd.DataFrame(x, columns=["east (m)", "north (m)"]),
            pd.Series(y, name="velocity (m/yr)"),
            simulator,
            weights=weights,
            trend=trend,
            bias=bias,
            name=name,
        )
        for name, (x, y, weights), simulator in zip(images, samples, simulators, strict=True)
    ]
    return Study(sources, images)
