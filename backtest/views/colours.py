"""The one colour of each pool and expert, and the colour scales."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

from bokeh.palettes import RdBu11, Viridis256, interp_palette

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

DIVERGING = list(interp_palette(RdBu11[-2:0:-1], 255))  # red for a loss, blue for a gain
SEQUENTIAL = list(Viridis256)


@dataclass(frozen=True)
class Pen:
    """How a pool's lines are drawn."""

    colour: str
    dash: str = "solid"


def pool_pens(pools: Sequence[str]) -> dict[str, Pen]:
    """A pen for each of a store's pools. Where the colours run out, they come round again."""
    others = (pool for pool in pools if pool != "equal")
    return {"equal": Pen(INK)} | {pool: Pen(colour) for pool, colour in zip(others, cycle(POOL_COLOURS))}


def told_apart(pens: Mapping[str, Pen], pools: Sequence[str]) -> dict[str, Pen]:
    """The pens of one figure's pools. One whose colour is taken already gets a dash."""
    colours = [pens[pool].colour for pool in pools]
    laps = [colours[:place].count(colour) for place, colour in enumerate(colours)]
    return {pool: Pen(pens[pool].colour, DASHES[lap % len(DASHES)]) for pool, lap in zip(pools, laps, strict=True)}


def expert_colours(experts: Sequence[str]) -> dict[str, str]:
    """A colour for each of a store's experts."""
    return {expert: EXPERT_COLOURS[place % len(EXPERT_COLOURS)] for place, expert in enumerate(experts)}


def tint(colour: str, strength: float) -> str:
    """A colour thinned with white."""
    return "#" + "".join(f"{round(255 - strength * (255 - part)):02x}" for part in bytes.fromhex(colour[1:]))
