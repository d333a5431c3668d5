"""The stores that one server shows, opened once for all its readers."""

from dataclasses import replace
from functools import lru_cache

from backtest import store
from backtest.core.files import followed
from backtest.store.checked import read_attributes
from backtest.store.results import locate
from backtest.views.blocks import Picker
from backtest.views.choices import Choices
from backtest.views.figures.standings import night_label
from backtest.views.reader import Reader
from backtest.views.scene import Scene
from backtest.views.sections import VIEWS, View


class Library:
    """A store, or a nightly folder of them."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.name = followed(path).stem
        self._reader = lru_cache(maxsize=3)(lambda place, created: Reader(place))
        self.refresh()

    def refresh(self) -> None:
        """Notice a new snapshot, or a store that a run has replaced."""
        self.snapshots = {snapshot.name: snapshot.store for snapshot in store.list_snapshots(self.path)}
        self.created = (read_attributes(locate(self.path)) or {}).get("created")

    @property
    def views(self) -> dict[str, View]:
        """The tabs."""
        return {name: view for name, view in VIEWS.items() if self.snapshots or not view.nightly}

    def scene(self, choices: Choices) -> Scene:
        """What these choices show."""
        choices = replace(choices, view=choices.view if choices.view in self.views else "overview")
        place = self.snapshots.get(choices.snapshot, self.path)
        scene = Scene.of(self._reader(place, self.created), choices, self.path if self.snapshots else "")
        if choices.snapshot and choices.snapshot not in self.snapshots:
            notice = f'There is no snapshot "{choices.snapshot}", so the latest results are shown.'
            return replace(scene, choices=replace(scene.choices, snapshot=""), notices=(*scene.notices, notice))
        return scene

    def pickers(self, scene: Scene) -> list[Picker]:
        """The menus above a view."""
        shared = scene.shared_pickers(self.views[scene.choices.view].one_target)
        if not self.snapshots:
            return shared
        options = {"": "Latest"} | {name: night_label(name) for name in reversed(self.snapshots)}
        return [Picker("snapshot", "Snapshot", options, scene.choices.snapshot), *shared]
