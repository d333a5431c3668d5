"""Tables that explain one forecast by `local_blend`: the experts' records, and the parts of its weights and value."""

import numpy as np
import pandas as pd

from backtest.analysis.pooled import Forecast
from backtest.core.arrays import Floats
from backtest.pools import Choice
from backtest.pools.backtests import Group, Pool

WEIGHT_PARTS = "Parts of each weight"
FORECAST_PARTS = "Parts of the forecast"
_KEPT_VALID = "kept at 0 or more"


def blend_account(forecast: Forecast, group: Group, pool: Pool, row: int, parts: Choice) -> dict[str, pd.DataFrame]:
    """Tables by their titles. `parts` is the pool's choice for the group's one target, computed to be explained."""

    def details(kind: str) -> dict[str, Floats]:
        prefix = f"{kind}:"
        return {
            name.removeprefix(prefix): values[row] for name, values in parts.details.items() if name.startswith(prefix)
        }

    batch = group.batch
    experts = pd.Index([batch.experts[member] for member in batch.members], name="expert")
    weights = parts.weights[row]
    changes = pd.DataFrame(details("weight"), experts)
    changes[_KEPT_VALID] = weights - changes.sum(axis=1)
    order = [k for k in np.argsort(-weights, kind="stable") if batch.presence(batch.members)[row, k]]
    record = pd.DataFrame(details("record"), experts)
    tables = {
        "Record over all series": record.assign(forecasts=record["forecasts"].round()).iloc[order].reset_index(),
        WEIGHT_PARTS: changes.assign(weight=weights).iloc[order].reset_index(),
    }
    if pool.space is not None:
        names = pool.space.variables
        tables["Pooling variables"] = pd.DataFrame({
            "variable": names,
            "value": group.vectors(pool)[row],
            "chance that it matters": [details("chance")[name][0] for name in names],
            "weight moved": [changes[f"variable {name}"].abs().sum() / 2 for name in names],
        })  # fmt: skip
    steps = _steps(forecast, group, pool, row, changes, details("move"))
    return tables if steps is None else tables | {FORECAST_PARTS: steps}


def _steps(
    forecast: Forecast, group: Group, pool: Pool, row: int, changes: pd.DataFrame, moves: dict[str, Floats]
) -> pd.DataFrame | None:
    """What each part adds to the forecast in the outcome's units, or None if it is no number."""
    from backtest.pools.values import Values, form_of

    if forecast.members is None or forecast.is_categorical or forecast.without_distribution:
        return None
    panel = group.panel(pool)
    values = Values(panel, form_of(panel.objective))
    parameters = panel.objective.parameters()
    if values.form == "density":  # the mean of a mixture is the mean of its members' means
        members = np.nan_to_num(forecast.members.mean())[:, None]
        columns = {"mean": 0}
        last = "recalibration"
    else:
        members = np.zeros((len(changes), values.table.shape[2]))
        pooled = np.isin(panel.members, group.batch.members)
        members[np.searchsorted(group.batch.members, panel.members[pooled])] = values.table[row, pooled]
        columns = {"point": 0}
        last = "bounds and order" if pool.combiner.name == "linear" else f'combining by "{pool.combiner.name}"'
    if values.form == "quantiles":
        levels = values.levels[row]
        lowest_middle_highest = (0, int(values.middle[row].argmax()), int(np.count_nonzero(levels)) - 1)
        columns = {f"q{levels[place]:g}": place for place in lowest_middle_highest}
        issued = forecast.quantile(levels[list(columns.values())])
    else:
        issued = [forecast.mean()]
    parts = {name: changes[name].to_numpy() @ members for name in changes} | moves
    reached = np.cumsum([part[list(columns.values())] for part in parts.values()], axis=0)
    reached = np.vstack((parameters.from_scale(reached) if values.is_numeric else reached, issued))
    steps = np.vstack((np.diff(reached, axis=0, prepend=0), issued))
    return pd.DataFrame(steps, pd.Index([*parts, last, "forecast"], name="part"), list(columns)).reset_index()
