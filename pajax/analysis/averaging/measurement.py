"""A value with its error, and tables of them."""

import dataclasses
import importlib
import itertools
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import jax
import numpy as np

from pajax._arrays import AnyArray, is_traced
from pajax._text import on_one_line

_PRINTED_ROWS, _PRINTED_WIDTH, _PRINTED_COMPONENTS = 21, 140, 8


def with_error(value: float, error: float) -> str:
    """1.2346(12): the value, rounded to two digits of its error."""
    if not (math.isfinite(value) and math.isfinite(error)) or error <= 1e-13 * abs(value):
        return f"{value + 0:.7g}" + ("(?)" if math.isfinite(value) and not math.isfinite(error) else "")
    last_digit = int(f"{error:.1e}".partition("e")[2]) - 1
    magnitude = math.floor(math.log10(max(abs(value), error)))
    if magnitude < -4 or last_digit > 2:
        return f"{with_error(value / 10.0**magnitude, error / 10.0**magnitude)}e{magnitude:+03d}"
    if last_digit >= 0:
        return f"{round(value, -last_digit):.0f}({round(error, -last_digit):.0f})"
    digits = f"{error:.1f}" if last_digit == -1 else f"{error * 10.0**-last_digit:.0f}"
    return f"{value:.{-last_digit}f}({digits})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """An estimate and its standard error, which is NaN where the data cannot give one. Index it like an array."""

    value: AnyArray
    error: AnyArray

    sample_axes = None  # how many leading axes count disorder samples, where that is known

    def __getitem__(self, index: Any) -> "Measurement":
        part, axes = Measurement(self.value[index], self.error[index]), self.sample_axes
        leading = (index if isinstance(index, tuple) else (index,))[:axes]
        if axes is None or any(entry is None for entry in leading):
            return part
        fixed = itertools.takewhile(lambda entry: entry is not Ellipsis, leading)
        return of_samples(part, axes - sum(isinstance(entry, numbers.Integral) for entry in fixed))

    def __repr__(self) -> str:
        if is_traced(self) or not (hasattr(self.value, "shape") or isinstance(self.value, int | float)):
            return f"Measurement({self.value}, {self.error})"
        value, error = np.ravel(self.value), np.ravel(self.error)
        places = np.arange(value.size).reshape(np.shape(self.value))
        return np.array2string(places, formatter={"int": lambda i: with_error(float(value[i]), float(error[i]))})


def of_samples(measurement: Measurement, axes: int) -> Measurement:
    """Note its axes of samples, outside the pytree, so that `disorder_average` can tell them from that of β."""
    object.__setattr__(measurement, "sample_axes", axes)
    return measurement


def optional_module(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f'this needs {name}: install it, or pajax\'s extra with pip install ".[{extra}]"') from error


def _clashes(name: str, columns: Collection[str]) -> bool:
    """Whether a column of this name, or the one for its errors, would clash with another."""
    return any(other in columns for other in (name, f"{name}_error", name.removesuffix("_error")))


PROVENANCE = ("replicates", "fingerprint", "constants")  # the fields of a result that say where it comes from


class Tabular:
    """Printing and conversion for results that are measurements against beta."""

    betas: AnyArray
    strengths: dict[str, AnyArray]
    doubtful: AnyArray
    in_field: AnyArray
    replicates: Any

    @property
    def in_temperatures(self) -> bool:
        return self.replicates.parts.system.in_temperatures

    def __post_init__(self) -> None:
        for field in vars(self).values() if hasattr(self.betas, "ndim") else ():
            for part in field.values() if isinstance(field, dict) else [field]:
                if isinstance(part, Measurement):
                    of_samples(part, self.betas.ndim - 1)

    def columns(self) -> dict[str, Measurement]:
        """The measurements of the table. Each has the shape of `betas`."""
        raise NotImplementedError

    def _with_components(self, columns: dict[str, Measurement], observables: dict[str, Measurement]) -> dict:
        """The columns, and one for each component of the observables."""
        for name, column in observables.items():
            indices = {f"{list(index) or ''}": index for index in np.ndindex(column.value.shape[self.betas.ndim :])}
            while any(_clashes(name + suffix, columns) or self._is_an_axis(name + suffix) for suffix in indices):
                name = f"observables.{name}"
            columns |= {name + suffix: column[(..., *index)] for suffix, index in indices.items()}
        return columns

    def _is_an_axis(self, name: str) -> bool:
        return name in (*self._dimensions(), *self.path()) or (self.betas.ndim > 1 and name == "betas")

    def path(self) -> dict[str, np.ndarray]:
        """The columns that go with the betas: the temperatures if the user gave those, and the moving strengths."""
        with np.errstate(divide="ignore"):
            temperatures = {"temperature": 1 / np.asarray(self.betas)} if self.in_temperatures else {}
        return temperatures | {f"strengths.{name}": np.asarray(values) for name, values in self.strengths.items()}

    def table(self, rows: int | None = None, *, width: int = 200, components: int | None = None) -> str:
        """The results as value(error), at `rows` evenly spaced betas or at all. A star marks a doubtful beta.

        Columns that do not fit in the `width` go on below. `components` limits those shown of each array.
        """
        betas, columns = np.asarray(self.betas), self.columns()
        by_array = itertools.groupby(columns, lambda name: name.rpartition("[")[0] or name)
        shown = [name for _, names in by_array for name in itertools.islice(names, components)]
        count = betas.size if rows is None else min(rows, betas.size)
        places = np.unravel_index(np.linspace(betas.size - 1, 0, count).round().astype(int)[::-1], betas.shape)

        def column(name: str, cells: Iterable[str]) -> list[str]:
            texts = [on_one_line(name), *cells]
            return [text.rjust(max(map(len, texts))) for text in texts]

        axes = [column("sample", map(str, numbers)) for numbers in places[:-1]]
        parameters = self.path() if self.in_temperatures else {"beta": betas} | self.path()
        axes += [column(name, (f"{v:.5g}" for v in values[places])) for name, values in parameters.items()]
        legend = "  * doubtful: see diagnose" if np.any(self.doubtful) else ""
        blocks = [list(axes)]
        for name in shown:
            new = column(name, (repr(columns[name][place]) for place in zip(*places, strict=True)))
            if (
                len(blocks[-1]) > len(axes)
                and sum(len(part[0]) + 2 for part in (*blocks[-1], new)) + len(legend) > width
            ):
                blocks.append(list(axes))
            blocks[-1].append(new)
        marks = [legend, *("  *" * bool(doubted) for doubted in np.asarray(self.doubtful)[places])]
        text = "\n\n".join(
            "\n".join("  ".join(line) + mark for *line, mark in zip(*block, marks, strict=True)) for block in blocks
        )
        if count < betas.size:
            text += f"\n({count} of {betas.size} rows; .table() gives all)"
        return text + f"\n({len(shown)} of {len(columns)} columns; .table() gives all)" * (len(shown) < len(columns))

    def __repr__(self) -> str:
        if not hasattr(self.betas, "shape") or is_traced(self):
            return f"{type(self).__name__}(...)"
        return self.table(_PRINTED_ROWS, width=_PRINTED_WIDTH, components=_PRINTED_COMPONENTS)

    def _dimensions(self) -> list[str]:
        extra = np.ndim(self.betas) - 1
        return [*(["sample"] if extra == 1 else [f"sample_{axis}" for axis in range(extra)]), "beta"]

    def arrays(self, taken: Collection[str] = ()) -> dict[str, np.ndarray]:
        return {
            "observables." * (name in taken) + name + suffix: np.asarray(array)
            for name, column in self.columns().items()
            for suffix, array in (("", column.value), ("_error", column.error))
        }

    def to_pandas(self) -> Any:
        """A DataFrame indexed by beta, and by sample if there are several. Errors are in `<name>_error`."""
        betas, dimensions = np.asarray(self.betas), self._dimensions()
        index = dict(zip(dimensions, [*np.indices(betas.shape)[:-1], betas], strict=True))
        columns = {name: array.ravel() for name, array in (index | self.path() | self.arrays()).items()}
        return optional_module("pandas", "tables").DataFrame(columns).set_index(dimensions)

    def to_xarray(self) -> Any:
        """A Dataset with the variables of `to_pandas`."""
        betas = np.asarray(self.betas)
        schedule = betas.reshape(-1, betas.shape[-1])[0]
        coordinates: dict = {"beta": schedule} if (betas == schedule).all() else {"betas": (self._dimensions(), betas)}
        coordinates |= {name: (self._dimensions(), values) for name, values in self.path().items()}
        variables = {name: (self._dimensions(), array) for name, array in self.arrays().items()}
        return optional_module("xarray", "tables").Dataset(variables, coords=coordinates)
