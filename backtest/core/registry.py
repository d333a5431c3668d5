"""A table of named things, some built in and some registered by the user: methods, metrics or combiners."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Protocol, TypeVar

from backtest.errors import InputError, suggest


class Named(Protocol):
    """Anything that a study can name."""

    @property
    def name(self) -> str:
        """The name in study files and on the command line."""


Entry = TypeVar("Entry", bound=Named)


@dataclass(frozen=True)
class Registry(Generic[Entry]):
    """Entries of one class by name. `load` gives the built-in ones, and is called on first use."""

    entry_class: type[Entry]
    load: Callable[[], Iterable[Entry]]
    registered: dict[str, Entry]  # the user's own

    @cached_property
    def built_in(self) -> dict[str, Entry]:
        """The entries that come with the package."""
        return {entry.name: entry for entry in self.load()}

    @property
    def _noun(self) -> str:
        return self.entry_class.__name__.lower()

    def register(self, entry: Entry) -> Entry:
        """Add a user's entry, in place of any earlier one of that name."""
        noun = self._noun
        title = self.entry_class.__name__
        if not isinstance(entry, self.entry_class):
            raise InputError(f'register_{noun} takes a {title}, such as backtest.{title}("mine", function).')
        if not re.fullmatch(r"\w[\w.-]*", entry.name):
            raise InputError(f'"{entry.name}" cannot name a {noun}. Use letters, digits and underscores.')
        if entry.name in self.built_in:
            raise InputError(f'"{entry.name}" is a built-in {noun}. Give yours another name.')
        self.registered[entry.name] = entry
        return entry

    def names(self) -> tuple[str, ...]:
        """The built-in names, then those registered in this process."""
        return (*self.built_in, *self.registered)

    def get(self, name: str) -> Entry:
        """The entry of that name."""
        entry = self.built_in.get(name) or self.registered.get(name)
        if entry is None:
            raise InputError(f'unknown {self._noun} "{name}". {suggest(str(name), self.names())}')
        return entry
