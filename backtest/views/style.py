"""The colours of pools and experts, and how names and numbers are written in figures."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle, product

import pandas as pd

INK = "#333333"  # the equal pool, and outcomes
GREY = "#c4c8cc"  # experts who are not named
RULE = "#8a939c"  # lines of reference

# Pools start with six of Okabe and Ito's colours, and experts with Tol's nine muted ones. Each later colour lies as
# far as it can from those before it, for the worst-off of normal, protan, deutan and tritan vision.
POOL_COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#005500", "#aa5544", "#ccaa66", "#773366",
    "#334499", "#99ddaa", "#8899ff", "#776688", "#779944", "#ff6688", "#cccc55", "#22ddff", "#bb2255", "#88bbaa",
    "#aa77dd", "#66dd88", "#556622", "#6677ee", "#dd88dd", "#7788bb", "#995566", "#880077", "#aa44aa",
    "#888822", "#883333", "#aa7766", "#999966", "#cc4499", "#887733",
)  # fmt: skip
EXPERT_COLOURS = (
    "#332288", "#cc6677", "#ddcc77", "#44aa99", "#882255", "#88ccee", "#999933", "#aa4499", "#117733", "#8888ff",
    "#992211", "#dd9977", "#0055bb", "#bb88cc", "#335533", "#00dd99", "#885555", "#663377", "#88aaff", "#eebb44",
    "#ff8855", "#997755", "#cc3377", "#0077cc", "#ff6699", "#995500", "#668833", "#7777bb", "#66bb55",
    "#aa6699", "#cc77dd", "#555522", "#6655aa", "#663399", "#22ccff",
)  # fmt: skip
DASHES = ("solid", "dashed", "dotted", "dashdot")

LOOKAHEAD = " (look-ahead)"

# These letters have no accent to take off.
_PLAIN = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})
_MATHS = re.compile(r"\$(?=\$)|\\(?=[\[(])")  # where Bokeh would start to read TeX


@dataclass(frozen=True)
class LineStyle:
    """How a pool or an expert is drawn."""

    colour: str
    dash: str = "solid"


def pool_colours(pools: Sequence[str]) -> dict[str, str]:
    """A colour for each of a store's pools. The colours repeat when they run out."""
    return {"equal": INK} | dict(zip((pool for pool in pools if pool != "equal"), cycle(POOL_COLOURS)))


def distinct_styles(preferred: Mapping[str, str | None]) -> dict[str, LineStyle]:
    """A different style for each name in one figure.

    A name keeps its preferred colour unless an earlier name has it. The others take the first free colours, and
    dashes when no colour is free.
    """
    owners = {colour: name for name, colour in reversed(list(preferred.items())) if colour}
    kept = {name: LineStyle(colour) for colour, name in owners.items()}
    spare = (LineStyle(colour, dash) for dash, colour in product(DASHES, EXPERT_COLOURS + POOL_COLOURS))
    free = cycle([style for style in spare if style not in kept.values()])
    return {name: kept.get(name) or next(free) for name in preferred}


def tint(colour: str, strength: float) -> str:
    """A colour thinned with white."""
    return "#" + "".join(f"{round(255 - strength * (255 - part)):02x}" for part in bytes.fromhex(colour[1:]))


def plain(text: str) -> str:
    """Text that Bokeh draws as it stands: a zero-width space breaks each TeX delimiter."""
    return _MATHS.sub("\\g<0>\u200b", " ".join(text.splitlines()))


def short(name: str, limit: int = 34) -> str:
    """A name that fits an axis or a legend. Names tend to differ at their ends, so the middle goes."""
    mark = LOOKAHEAD if name.endswith(LOOKAHEAD) else ""
    name = name.removesuffix(mark)
    if len(name) > limit:
        head = (limit - 1) // 2
        name = f"{name[:head]}…{name[head + 1 - limit :]}"
    return name + mark


def number(value: float, signed: bool = False) -> str:
    """A number to about three significant figures, with a true minus sign. NaN is blank."""
    if math.isnan(value):
        return ""
    sign = "−" if value < 0 else "+" if signed and value > 0 else ""
    size = abs(value)
    if math.isinf(size):
        return f"{sign}∞"
    if size == 0:
        return "0"
    return sign + (f"{size:,.0f}" if size >= 1000 else f"{size:.2g}" if size < 0.1 else f"{size:.{1 + (size < 10)}f}")


def setting(value: float) -> str:
    """A grid value such as ρ or τ, without trailing zeros."""
    return "∞" if math.isinf(value) else f"{value:g}"


def parameter_label(name: str) -> str:
    """What an axis calls a pool's parameter."""
    known = {"rho": "caliper width ρ", "tau": "discrimination τ", "neighbours": "neighbours"}
    return known.get(name, name.replace("_", " "))


def cell(parameters: Sequence[str], values: Iterable[float]) -> str:
    """A cell of a grid, such as "ρ = 1, τ = 10"."""
    return ", ".join(f"{symbol(name)} = {setting(value)}" for name, value in zip(parameters, values, strict=True))


def largest(weights: pd.Series, count: int) -> str:
    """The experts with the largest weights, such as "bvar 62%, ar 38%"."""
    top = sorted(zip(weights.index, weights.tolist(), strict=True), key=lambda pair: -pair[1])[:count]
    return ", ".join(f"{short(name)} {weight:.0%}" for name, weight in top if weight >= 0.005)


def snapshot_label(name: str) -> str:
    """A snapshot's name as a date and a time of day."""
    return f"{name[:10]} {name[11:13]}:{name[13:15]}:{name[15:17]}"


def symbol(name: str) -> str:
    """What a formula calls a pool's parameter."""
    return {"rho": "ρ", "tau": "τ"}.get(name, name)


def folded(text: str) -> str:
    """Text without its case and its accents."""
    if text.isascii():
        return text.lower()
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return "".join(letters).casefold().translate(_PLAIN)


def natural_order(name: str) -> list[tuple[int, str]]:
    """A key that sorts "Region 10" after "region 9"."""
    return [(len(part) if part.isdigit() else 0, part) for part in re.split(r"(\d+)", folded(name))]
