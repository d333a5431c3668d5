"""Runs Panel's server, with every script and style taken from the installed packages."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from importlib.resources import files
from threading import Event
from typing import Any

import holoviews as hv
import panel as pn
from bokeh.models.callbacks import CustomJS
from panel.io.resources import set_resource_mode
from panel.io.server import get_server

from backtest.errors import BacktestError
from backtest.views.app.library import Library
from backtest.views.app.page import Page
from backtest.views.blocks import Chart
from backtest.views.choices import Choices
from backtest.views.tables import SCRIPT, THEME

_READY = files("backtest.views").joinpath("static/ready.js").read_text(encoding="utf-8")

# The policy makes the browser itself refuse anything from another host.
_TEMPLATE = """{% extends base %}
{% block preamble %}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:">
{% endblock %}
{% block postamble %}<style>{{ theme | safe }}</style>
<script>{{ script | safe }}</script>{% endblock %}
{% block contents %}{{ embed(roots.page) }}{{ embed(roots.location) }}{% endblock %}
"""


async def serve(path: str, host: str, port: int, announce: Callable[[int], None], stop: Event) -> None:
    """Serve until `stop` is set. `announce` hears the port once the first view can be had at once."""
    library = Library(path)

    def page() -> Any:
        with contextlib.suppress(BacktestError):  # the page says what is wrong with the store
            library.refresh()
        document: Any = pn.state.curdoc
        template = pn.Template(
            _TEMPLATE, location=True, items={"page": Page(library, pn.state.location, document).view}
        )
        template.add_variable("theme", THEME)
        template.add_variable("script", SCRIPT)
        document.js_on_event("document_ready", CustomJS(code=_READY))
        return template

    hv.Store.set_current_backend("bokeh")
    with set_resource_mode("server"):
        server = get_server(page, port=port, address=host, title=f"{library.name} · backtest")
        server._tornado.websocket_origins.add(f"{host}:{server.port}")  # Bokeh allows only "localhost"
        logging.getLogger("backtest").info("Reading the store for the first view.")
        _rehearse(library)
        server.start()
        announce(server.port or port)
        while not stop.is_set():
            await asyncio.sleep(0.1)
        server.stop()


def _rehearse(library: Library) -> None:
    """Work out the first view, whose totals the others share, and load the code that draws it."""
    with contextlib.suppress(BacktestError):
        scene = library.scene(Choices())
        for row in library.views[scene.choices.view].rows(scene):
            for block in row:
                if isinstance(block, Chart):
                    hv.render(block.draw(), backend="bokeh")
