"""Takes a figure out of Python: to a file, without a browser, or to a notebook."""

import io
import os
import sys
from pathlib import Path

import holoviews as hv
import holoviews.plotting.mpl
import matplotlib as mpl
from bokeh.embed import file_html
from bokeh.resources import INLINE

from backtest.core.files import write_bytes
from backtest.errors import InputError
from backtest.views.canvas import Figure

FORMATS = ("png", "svg", "pdf", "html")


def save(figure: Figure, path: str | os.PathLike[str], dpi: int = 200) -> Path:
    """Write a figure as PNG, SVG or PDF through Matplotlib, or as one HTML file that works offline.

    >>> plot.save(plot.cumulative("macro.zarr", target="gdp"), "gdp.pdf")  # doctest: +SKIP
    """
    path = Path(path)
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"{path}: a figure's file must end in one of .png, .svg, .pdf and .html.")
    if kind == "html":
        return write_bytes(path, file_html(hv.render(figure, backend="bokeh"), INLINE, path.stem).encode())
    content = io.BytesIO()
    with mpl.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType
        hv.render(figure, backend="matplotlib").savefig(content, format=kind, dpi=dpi, bbox_inches="tight")
    return write_bytes(path, content.getvalue())


def show_in_notebook() -> None:
    """In Jupyter, let a figure that ends a cell draw itself. A user's own `hv.extension` is left alone."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel") and not hv.extension._loaded:
        hv.extension("bokeh", logo=False)
