"""Users' names as plain text in figures, and numbers as people read them."""

import math
import re

LOOKAHEAD = " (look-ahead)"

_MATHS = re.compile(r"\$(?=\$)|\\(?=[\[(])")  # where Bokeh would start to read TeX


def plain(text: str) -> str:
    """Text that Bokeh draws as it stands: a zero-width space breaks each TeX delimiter."""
    return _MATHS.sub("\\g<0>\u200b", " ".join(text.splitlines()))


def short(name: str, most: int = 34) -> str:
    """A name that fits an axis or a legend. Names tend to differ at their ends, so the middle goes."""
    mark = LOOKAHEAD if name.endswith(LOOKAHEAD) else ""
    name = name.removesuffix(mark)
    if len(name) > most:
        head = (most - 1) // 2
        name = f"{name[:head]}…{name[head + 1 - most :]}"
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


def symbol(name: str) -> str:
    """What a formula calls a pool's parameter."""
    return {"rho": "ρ", "tau": "τ"}.get(name, name)


def natural_order(name: str) -> list[tuple[int, str]]:
    """A key that sorts "Region 10" after "Region 9"."""
    return [(len(part) if part.isdigit() else 0, part) for part in re.split(r"(\d+)", name)]
