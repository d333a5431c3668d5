"""The one colour of each pool and expert, and the colour scales."""

from collections.abc import Sequence
from dataclasses import dataclass

from bokeh.palettes import RdBu11, Viridis256, interp_palette

INK = "#333333"  # the equal pool, and outcomes
GREY = "#c4c8cc"  # experts who are not named
RULE = "#8a939c"  # lines of reference

# Six of Okabe and Ito's colours. Each later one lies as far as it can from all before it, from INK and from GREY,
# for the worst-off of normal, protan, deutan and tritan vision.
PALETTE = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#663300", "#ddbb77", "#114466", "#9988ff",
    "#aa5544", "#99ddaa", "#6655cc", "#aa1188", "#995577", "#77aa44", "#66ddff", "#aa4400", "#cccc55", "#ee7788",
    "#553399", "#772222", "#99aacc", "#7788dd", "#bb0055", "#bbaa77", "#bb5599", "#ff88aa", "#aa8855", "#006655",
    "#aa88cc", "#880066", "#559911", "#88aaff", "#665522", "#cc6666",
)  # fmt: skip
DASHES = ("solid", "dashed", "dotted", "dashdot")

DIVERGING = list(interp_palette(RdBu11[-2:0:-1], 255))  # red for a loss, blue for a gain
SEQUENTIAL = list(Viridis256)


@dataclass(frozen=True)
class Pen:
    """How a pool's lines are drawn."""

    colour: str
    dash: str = "solid"


def pool_pens(pools: Sequence[str]) -> dict[str, Pen]:
    """A pen for each of a store's pools. Where the colours run out, they come round again with another dash."""
    pens = {"equal": Pen(INK)}
    for place, pool in enumerate(pool for pool in pools if pool != "equal"):
        lap, index = divmod(place, len(PALETTE))
        pens[pool] = Pen(PALETTE[index], DASHES[lap % len(DASHES)])
    return pens


def expert_colours(experts: Sequence[str], pools: int = 1) -> dict[str, str]:
    """A colour for each of a store's experts, none of which the first eight pools have."""
    first = min(pools - 1, 7)
    return {expert: PALETTE[(first + place) % len(PALETTE)] for place, expert in enumerate(experts)}


def tint(colour: str, strength: float) -> str:
    """A colour thinned with white."""
    return "#" + "".join(f"{round(255 - strength * (255 - part)):02x}" for part in bytes.fromhex(colour[1:]))
