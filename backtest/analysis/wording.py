"""Numbers as they stand in a sentence."""

from backtest.analysis.persistence import LEVEL


def amount(value: float) -> str:
    """A total of any size, with at least two significant digits."""
    if abs(value) >= 1e4:
        return f"{value:,.0f}" if abs(value) < 1e12 else f"{value:.3g}"
    return f"{value:,.2f}" if abs(value) >= 0.1 else f"{value:z.2g}"


def signed(value: float) -> str:
    """The same, with a plus before a gain."""
    return f"+{amount(value)}" if value > 0 else amount(value)


def p_text(value: float) -> str:
    """A p-value with its name."""
    if value > 0.99:
        return "p > 0.99"
    if value < 0.001:
        return "p < 0.001"
    return f"p = {value:.3f}" if value < 0.1 else f"p = {value:.2f}"


def luck(p_value: float) -> str:
    """What a p-value says of a gain."""
    return "is unlikely to be luck" if p_value < LEVEL else "cannot be told from luck"
