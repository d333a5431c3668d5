"""`init --from`: looks at a user's file, folder or hub, and drafts the study that suits it. Only this guesses."""

from pathlib import Path
from typing import TYPE_CHECKING

from backtest.errors import InputError
from backtest.inputs.drafting.draft import Draft
from backtest.inputs.drafting.hubs import draft_for_hub
from backtest.inputs.drafting.tables import draft_for_tables

if TYPE_CHECKING:
    from backtest.store.cache import Cache

__all__ = ["Draft", "draft_study"]


def draft_study(source: Path, folder: Path, cache: "Cache", horizon: int | str | None = None) -> Draft:
    """The study for a table, a folder of tables or a hub, to be written into `folder`.

    Where the data leave a question open, the draft holds that question and all that was settled before it.
    """
    source = source.resolve()
    draft = Draft(folder.absolute(), cache)
    try:
        if (source / "hub-config" / "tasks.json").is_file():
            draft_for_hub(draft, source)
        else:
            draft_for_tables(draft, source, horizon)
    except InputError as error:
        if not draft.tables:
            raise
        draft.question = error
    return draft
