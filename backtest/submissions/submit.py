"""Lays out one round of a pool's forecasts as a hubverse submission that its hub accepts."""

from collections.abc import Sequence

import pandas as pd
from numpy.typing import ArrayLike

from backtest.analysis.pooled import Forecast, checked_levels
from backtest.analysis.selection import Names
from backtest.errors import InputError, join_names, warn
from backtest.hub.config import NA, OUTPUT_COLUMNS
from backtest.store.results import ResultsLike
from backtest.submissions.draft import RoundDraft
from backtest.submissions.files import Submission
from backtest.submissions.members import check_members
from backtest.submissions.rounds import Rounds


def submission(
    results: ResultsLike,
    pool: Names = None,
    round: object = None,
    quantiles: ArrayLike | None = None,
    target: Names = None,
) -> Submission:
    """One round of a pool's forecasts, as the hub that the study read takes them.

    It holds every output type that the round asks for and the pool can give. Warnings name what was left out, members
    that have slipped, and sudden changes in the number of members.

    Parameters
    ----------
    results : str, Path or xarray.Dataset
        A store's path, or its dataset.
    pool : str, optional
        One pool, benchmark or expert, such as ``median_of_quantiles``. See `forecast` for the default.
    round : str, optional
        The round's id, such as a reference date. Unless given, the latest.
    quantiles : array_like, optional
        The levels. Unless given, the hub's.
    target : str or list of str, optional
        Keep to these targets.

    Returns
    -------
    Submission
        The rows, which can be written to a file.

    Raises
    ------
    InputError
        If the hub's validation would reject the submission.

    Examples
    --------
    >>> found = backtest.submission(results, "global_opt", quantiles=[0.1, 0.5, 0.9])
    >>> found.table["output_type_id"].unique().tolist()
    ['0.1', '0.5', '0.9']
    """
    levels = None if quantiles is None else checked_levels(quantiles)
    rounds = Rounds(results, target)
    chosen = rounds.choose(round)
    forecasts = rounds.forecasts(pool, [chosen])
    _refuse_unfit(forecasts, chosen)
    config, notes = rounds.config(forecasts, chosen)
    round_ = config.round(chosen)
    if round_ is None:
        raise InputError(f"tasks.json has no round {chosen}. Choose another with --round.")
    draft = RoundDraft(
        config, round_, forecasts, [rounds.task_values(item, config, round_) for item in forecasts], levels
    )
    table = pd.DataFrame(draft.rows(), columns=[*round_.columns, *OUTPUT_COLUMNS], dtype=object)
    left_out = draft.left_out()
    if table.empty:
        raise InputError(f"Nothing of the round {chosen} can be submitted. {' '.join(left_out)}")
    problem = next(draft.problems(), None)
    if round_.id_column and set(table[round_.id_column]) != {chosen}:
        problem = f"{round_.id_column} must be {chosen} in every row"
    if problem:
        raise InputError(
            f"The hub would reject the round {chosen}, so nothing is written: {problem}. "
            f"{' '.join(left_out) or 'Check what the study and --target leave out.'}"
        )
    members, findings = check_members(rounds, chosen)
    for message in left_out + findings:
        warn(message)
    return Submission(
        round=chosen,
        table=table.where(table != NA, None).astype({"value": float}),
        notes=(*forecasts.notes, *notes),
        pool=forecasts[0].pool,
        members=tuple(sorted(set().union(*members.values()))),
        config=config,
    )


def _refuse_unfit(items: Sequence[Forecast], chosen: str) -> None:
    if not items:
        raise InputError(f"No member of the pool gave a forecast in the round {chosen}. Choose another with --round.")
    pools = dict.fromkeys(item.pool for item in items)
    if len(pools) > 1:
        raise InputError(f"A submission holds one pool. Choose one of {join_names(pools)} with --pool.")
    if items[0].lookahead:
        raise InputError(f"The weights of {items[0].pool} saw the outcome, so it cannot be submitted. Choose another.")
    lacking = sorted({name for item in items for name in item.without_distribution})
    if lacking:
        raise InputError(
            f"A submission needs distributions, and {join_names(lacking)} gave none. "
            "Give the experts' parameters, quantiles or draws, or ask for the weights with --format csv."
        )
