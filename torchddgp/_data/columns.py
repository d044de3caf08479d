"""Reading one column of a pandas or Polars table, and telling what is wrong with one that is mislabelled."""

import datetime
import decimal
import numbers
import re
import unicodedata
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

EMPTY_WORDS = {"", "-", "--", "?", "n/a", "#n/a", "na", "n.a.", "nan", "nat", "null", "<na>"}
MISLABELLED_SHARE = 0.6  # Of a text column's filled cells, that look like numbers or dates.
IDENTIFIER_SHARE = 0.7  # Of the rows, that have distinct values; more if the user has declared categories.
DECLARED_IDENTIFIER_SHARE = 0.95
FEW_LEVELS = 20
CHECKED_LEVELS = 2000  # The most frequent.

_NUMBER = re.compile(
    r"[(<>~]? ?[-+\u2212]?[$\u20ac\u00a3\u00a5]? ?[-+]?[.,]?\d[\d.,'\u2019 ]*(e[-+]?\d+)? ?[%$\u20ac\u00a3]?[-)]?"
)
_MONTH = r"(jan|feb|m[a\u00e4]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    rf"([a-z]+,? )?(\d{{1,4}}[-/.] ?\d{{1,2}}[-/.] ?\d{{1,4}}|\d{{4}}[-/]\d\d$|\d{{8}}t\d"
    rf"|\d{{1,4}}(st|nd|rd|th|\.)?[- /]?{_MONTH},?[- /]?\d{{2,4}}|{_MONTH}[- /]\d{{1,4}}|\d{{1,2}}:\d\d|\d+ days?,? \d)"
)


class Cells(NamedTuple):
    """`values` are float64, with NaN for an empty cell. Dates and durations are seconds; levels are numbered."""

    kind: str  # "number", "date", "duration", "ordered" or "text"
    values: np.ndarray
    levels: tuple[str, ...] = ()
    declared: bool = False  # Whether the user made it a categorical column.
    single: bool = False  # Whether it was float32.


def is_table(value: object) -> bool:
    """Without importing either library."""
    return type(value).__module__.partition(".")[0] in ("pandas", "polars", "narwhals") or hasattr(
        value, "__dataframe__"
    )


def series_of(table: Any) -> dict[Any, nw.Series]:
    """The columns by name. A lone series has the name `None`."""
    wrapped = nw.from_native(table, eager_only=True, allow_series=True)
    return {None: wrapped} if isinstance(wrapped, nw.Series) else {part.name: part for part in wrapped.iter_columns()}


def read_cells(series: nw.Series, name: object) -> Cells:
    dtype = series.dtype
    if dtype.is_numeric() or dtype == nw.Boolean:
        return Cells("number", _floats(series), single=dtype == nw.Float32)
    if dtype in (nw.Datetime, nw.Date, nw.Duration):
        if getattr(dtype, "time_zone", None):
            series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return _seconds(np.asarray(series.to_numpy()), dtype == nw.Duration)
    if dtype in (nw.Categorical, nw.Enum):
        native = series.to_native()
        ordered = native.cat.ordered if series.implementation.is_pandas_like() else dtype == nw.Enum
        order = [level_name(level) for level in native.dtype.categories] if ordered else None
        return as_levels(series.to_list(), series.is_null().to_numpy(), order)._replace(declared=True)
    cells, empty = series.to_list(), series.is_null().to_numpy()
    kinds = {type(cell) for cell, absent in zip(cells, empty, strict=True) if not absent}
    filled = [None if absent else cell for cell, absent in zip(cells, empty, strict=True)] if str not in kinds else []
    if all(issubclass(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in kinds):
        return Cells("number", np.array(filled, dtype=np.float64))
    if all(issubclass(kind, datetime.date) for kind in kinds):
        return _seconds(np.array([_in_utc(cell) for cell in filled], dtype="datetime64[us]"), False)
    if not all(issubclass(kind, str | numbers.Real | np.bool_) for kind in kinds):
        names = sorted(kind.__name__ for kind in kinds)
        raise TypeError(f"column {name!r} holds {', '.join(names)}; convert it to numbers, dates or text, or drop it")
    return as_levels(cells, empty)


def _floats(series: nw.Series) -> np.ndarray:
    values = series.to_numpy()
    if values.dtype.kind not in "biuf":
        values = np.where(series.is_null().to_numpy(), np.nan, values)
    return values.astype(np.float64)


def _in_utc(moment: Any) -> Any:
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(moment, "tzinfo", None) else moment


def _seconds(moments: np.ndarray, duration: bool) -> Cells:
    """Whole seconds and their fractions apart, so that every unit gives the same number."""
    spans = moments if duration else moments - np.datetime64(0, "s")
    empty, second = np.isnat(spans), np.timedelta64(1, "s")
    whole, rest = np.divmod(np.where(empty, 0 * second, spans), second)
    return Cells("duration" if duration else "date", np.where(empty, np.nan, whole + rest / second))


def level_name(cell: object) -> str:
    """Free of letter case and stray spaces, and the same for 1 and 1.0."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return " ".join(unicodedata.normalize("NFKC", str(cell)).casefold().split())


def as_levels(cells: list, empty: np.ndarray, order: list[str] | None = None) -> Cells:
    names = {cell: level_name(cell) for cell in {cell for cell, absent in zip(cells, empty, strict=True) if not absent}}
    levels = list(dict.fromkeys(order)) if order else sorted(set(names.values()) - EMPTY_WORDS)
    places = {level: place for place, level in enumerate(levels)}
    numbered = {cell: places.get(name, np.nan) for cell, name in names.items()}
    values = np.array(
        [np.nan if absent else numbered[cell] for cell, absent in zip(cells, empty, strict=True)], dtype=np.float64
    )
    return Cells("ordered" if order else "text", values, tuple(levels))


def require_real_text(cells: Cells, name: object) -> None:
    """Refuse text that is really numbers, dates or an identifier."""
    counts = np.bincount(cells.values[~np.isnan(cells.values)].astype(np.int64), minlength=len(cells.levels))
    common = np.argsort(-counts, kind="stable")[:CHECKED_LEVELS]
    cures = {
        "dates": (_DATE.match, "convert it with pandas.to_datetime, or with parse_dates= as you read the file"),
        "numbers": (
            _NUMBER.fullmatch,
            "convert it with pandas.to_numeric, or with decimal=, thousands= or na_values= as you read the file. If "
            "they are codes, make it a categorical column",
        ),
    }
    for kind, (matches, cure) in cures.items() if not cells.declared else ():
        found = [place for place in common if matches(cells.levels[place])]
        if counts[found].sum() > MISLABELLED_SHARE * counts[common].sum():
            raise ValueError(f"column {name!r} is text, but holds {kind} such as {cells.levels[found[0]]!r}; {cure}")
    share = DECLARED_IDENTIFIER_SHARE if cells.declared else IDENTIFIER_SHARE
    if len(cells.levels) > max(FEW_LEVELS, share * counts.sum()):
        raise ValueError(
            f"column {name!r} has {len(cells.levels)} distinct values in {counts.sum()} rows, so it looks like an "
            "identifier or free text, from which nothing can be learned; drop it"
        )
