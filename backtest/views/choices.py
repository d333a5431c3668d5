"""What the reader has chosen to see, and its spelling in a URL."""

from dataclasses import dataclass, fields
from urllib.parse import parse_qs, urlencode


@dataclass(frozen=True)
class Choices:
    """Each is text as the store spells it. Empty means the default."""

    view: str = ""
    snapshot: str = ""  # the latest
    target: str = ""  # all targets
    pools: tuple[str, ...] = ()  # the leading ones
    start: str = ""  # the study's evaluation period
    end: str = ""
    focus: str = ""  # the pool of figures that show only one
    baseline: str = ""
    x: str = ""
    y: str = ""
    time: str = ""
    experts: str = ""  # which page of them
    page: str = ""  # of the heat map
    rerun: str = ""  # "yes" to work grids and variables out again, however long it takes

    @classmethod
    def from_query(cls, query: str) -> "Choices":
        """Read a URL's query. Values stay text, so that a target called `01` is found."""
        given = parse_qs(query.removeprefix("?"))
        single = {f.name: given[f.name][-1] for f in fields(cls) if f.name in given and f.name != "pools"}
        return cls(pools=tuple(dict.fromkeys(given.get("pools", ()))), **single)

    def query(self) -> str:
        """The query that `from_query` reads back."""
        chosen = {name: value for name, value in vars(self).items() if value}
        return "?" + urlencode(chosen, doseq=True) if chosen else ""
