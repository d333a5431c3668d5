"""Tells what a table's headers mean: quantile levels, intervals, and groups of columns that share a prefix."""

import re
from collections.abc import Collection, Iterable, Mapping

from backtest.errors import InputError, join_names
from backtest.inputs.readers import Table, fold

_DECIMAL = r"\d*[.,]?\d+"
_LEVEL = re.compile(rf"(?:ql?|p|quantile)[ _-]?({_DECIMAL})( ?%)?|({_DECIMAL})( ?%)|(0[.,]\d+)", re.IGNORECASE)
_SIDE = r"(?P<side>lo|hi|lower|upper)"
_INTERVALS = (rf"{_SIDE}[ _.-]?(?P<width>{_DECIMAL})%?", rf"(?P<width>{_DECIMAL})%?[ _.-]{_SIDE}")
_DRAW = re.compile(r"(?:sample|draw)[ _.]?\d+", re.IGNORECASE)
_NIXTLA = re.compile(rf".+(-(lo|hi|q)-|_ql){_DECIMAL}", re.IGNORECASE)
# What a column holds beside a model's own: a parameter, as neuralforecast names them, or an error's size.
_PARAMETER = re.compile(
    r"(.+?)[ _:.-](sd|std|se|stderr|variance|sigma|mu|df|loc|scale|total_count|logits|log_mu|beta_[lr]|mean|median"
    r"|(lambda|weight|mu|std|total_count|probs)-\d+|(spline_knot|spline_height|quantile_knot)_\d+|error|resid(ual)?)",
    re.IGNORECASE,
)
_TAIL = re.compile(
    r"(.+[ _:.-])?((lo|hi|low|high|lower|upper)[ _.-]?(bound|\d+(\.\d+)?%?)|lower|upper|lo|hi|\d+(\.\d+)?%"
    r"|(q|ql|p|quantile)[ _-]?(0?\.(?!50*$)\d+(_d[\d.]+)?|0?25|05|10|75|90|95|975)|q-(?!50$)[\d.]+)",
    re.IGNORECASE,
)
_BOOKKEEPING = (
    "sd", "std", "se", "step", "h", "lead", "window", "split", "year", "quarter", "month", "week", "day", "hour",
    "weekday", "dayofweek", "day_of_week", "id", "row", "level_0",
)  # fmt: skip
_SUFFIXES = ("mean", "sd", "std", "df", "loc", "scale", "median", "point", "log_score", "density", "outcome")


def interval_level(header: str) -> float | None:
    """The level of an end of a central interval.

    >>> interval_level("lo-80"), interval_level("0.95 upper")
    (0.1, 0.975)
    """
    for pattern in _INTERVALS:
        match = re.fullmatch(pattern, header, re.IGNORECASE)
        width = _number(match["width"]) if match else 0
        if match and 0 < width <= 100:
            half = width / (2 if width < 1 else 200)
            return round(0.5 - half if match["side"].lower().startswith("lo") else 0.5 + half, 12)
    return None


def is_quantile(header: str) -> bool:
    return bool(_LEVEL.fullmatch(header)) or interval_level(header) is not None


def is_draw(header: str) -> bool:
    return bool(_DRAW.fullmatch(header))


def quantile_levels(headers: Iterable[str], stated: Mapping[str, float], where: str) -> dict[str, float]:
    """The level of each header that names one. `stated` is the study's `levels`, and settles those that it lists.

    >>> quantile_levels(["p10", "p90", "2.5%", "mean"], {}, "a.csv")
    {'2.5%': 0.025, 'p10': 0.1, 'p90': 0.9}
    """
    named = {fold(header): level for header, level in stated.items()}
    levels = {}
    bare = {}  # the numbers without a percent sign, whose scale the others settle
    for header in headers:
        level = named.get(fold(header), interval_level(header))
        match = _LEVEL.fullmatch(header)
        if level is not None:
            levels[header] = level
        elif match and header.endswith("%"):
            levels[header] = _number(match[1] or match[3]) / 100
        elif match:
            bare[header] = match[1] or match[5]
    largest = max(map(_number, bare.values()), default=0)
    if largest > 1 and all(map(str.isdigit, bare.values())):
        levels |= _digit_levels(bare, list(levels.values()), where)
    else:  # q0.5 is the median, unless it stands beside the likes of q97.5
        levels |= {header: _number(text) / (100 if largest > 1 else 1) for header, text in bare.items()}
    if max(levels.values(), default=0) > 1:
        raise InputError(f"{where}: the levels in its headers are unclear. Write them as q0.025, q0.5, or set levels.")
    return levels


def _digit_levels(digits: Mapping[str, str], others: list[float], where: str) -> dict[str, float]:
    """Levels written without a point, as in q5 or q025. Where there is room for doubt, the user is asked."""
    readings = [dict(zip(digits, levels, strict=True)) for levels in _readings(list(digits.values()))]
    if readings:
        levels = {*readings[0].values(), *others}
        symmetric = {round(1 - level, 9) for level in levels} == levels
        counts = sorted(map(int, digits.values())) == list(range(1, len(digits) + 1))  # q1 to q19 may be any steps
        if symmetric or (len(readings) == 1 and not counts):
            return readings[0]
    keys = [", ".join(f'"{header}" = {level:g}' for header, level in reading.items()) for reading in readings]
    choices = ", or ".join(f"levels = {{ {key} }}" for key in keys or ["HEADER = LEVEL"])
    raise InputError(
        f"{where}: which quantiles are {join_names(digits)}? The headers have several readings. "
        f"Under [forecasts], set {choices}."
    )


def _readings(texts: list[str]) -> list[tuple[float, ...]]:
    """The levels that some digits may stand for, the likeliest first."""
    percent = tuple(int(text) / 100 for text in texts)
    decimal = tuple(float(f"0.{text}") for text in texts)
    by_width = tuple(int(text) / 10 ** max(len(text), 2) for text in texts)
    padded = max(percent) > 1 or any(re.fullmatch(r"0\d\d+", text) for text in texts)
    readings = [decimal, percent, by_width] if padded else [percent, decimal]
    if max(percent) <= 0.03:
        readings.append(tuple(int(text) / 4 for text in texts))  # quartiles
    return [levels for levels in dict.fromkeys(readings) if len(set(levels)) == len(levels) and max(levels) <= 1]


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def column_groups(columns: Iterable[str], *, bare_numbers: bool = True) -> dict[str, dict[str, str]]:
    """By prefix, the columns that share it, each with the rest of its header.

    >>> column_groups(["time", "A_mean", "A_sd", "B-lo-80", "B-hi-80"])
    {'A': {'A_mean': 'mean', 'A_sd': 'sd'}, 'B': {'B-lo-80': 'lo-80', 'B-hi-80': 'hi-80'}}
    """
    groups: dict[str, dict[str, str]] = {}
    for column in columns:
        for gap in re.finditer(r"(?<=.)[ _:-]+|(?<=\D)\.", column):
            rest = column[gap.end() :]
            names_level = is_quantile(rest) and (bare_numbers or not rest[0].isdigit())
            if names_level or is_draw(rest) or fold(rest) in _SUFFIXES:
                groups.setdefault(column[: gap.start()], {})[column] = rest
                break
    return {prefix: members for prefix, members in groups.items() if len(members) > 1}


def is_model(header: str, models: Collection[str]) -> bool:
    """Whether a column may be a model's. It is not if it names a lone quantile, a counter, or a part of another model.

    >>> [is_model(name, ["NHITS"]) for name in ("NHITS-logits", "NHITS_ql0.9", "month", "NHITS1", "P10")]
    [False, False, False, True, True]
    """
    part = _PARAMETER.fullmatch(header)
    if part and part[1] in models:
        return False
    numbered = re.fullmatch(r"[PpQq]\d+", header)  # as the members of a panel are
    return fold(header) not in _BOOKKEEPING and not (_TAIL.fullmatch(header) and not numbered)


def has_nixtla_intervals(table: Table) -> bool:
    return any(_NIXTLA.fullmatch(column) for column in table.columns)


def unknown_layout(table: Table) -> InputError:
    """The error for a table whose columns give no forecast."""
    spare = [f"{column} = {table.cell(column, 0)[:20]}" for column in table.columns if column not in table.used]
    found = f"The other cells of row {table.rows[0]} are {join_names(spare)}." if spare else "It has no other columns."
    return InputError(
        f"{table.name} has no columns that give a forecast. {found} Under [forecasts], name a point forecast with "
        'columns = { point = "NAME" }, a normal one with mean and sd, columns of quantiles with levels, or columns of '
        "horizons with steps. The manual's page on inputs lists every kind."
    )
