"""Replicates the paper's simulation on Dask, into tidy tables."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.core.arrays import Floats
from backtest.engine.executor import WAIT_SECONDS, Executor
from backtest.errors import InputError, pluralise
from backtest.examples.two_regressions import EXPERTS, LENGTH, TRAINING, limiting_elpd, log_density, sample
from backtest.examples.writing import write_new
from backtest.pools.evaluation import optimal_weights
from backtest.pools.scoring import pool_score

if TYPE_CHECKING:
    from distributed import Client

POINTS = {"(0, 0)": (0.0, 0.0), "(2, 0)": (2.0, 0.0)}
POOLS = ("equal", "global_opt", "local_dm")
RHO = np.arange(51) / 10
WIDE = 50.0  # a caliper that holds the whole history
HISTORIES = (10, 100, 1000)
MAX_REPLICATIONS = 20_000
_BATCH = 50  # replications in a task
_SECONDS = 0.004  # the rough cost of one
# The next outcome at a point is N(x1 + x2, 1), so Gauss-Hermite quadrature gives expectations over it.
_NODES, _MASS = np.polynomial.hermite_e.hermegauss(48)
_MASS /= _MASS.sum()


@dataclass(frozen=True)
class Simulation:
    """The paper's simulation. Print it for a summary.

    surfaces: `x1, x2, expert, elpd`, the true local ELPD of each expert once its coefficients are learnt.
    errors: `replication, point, rho, neighbours, estimate, truth, error`, for expert 2; NaN for an empty caliper.
    scores: `replication, point, pool, rho, score`, the expected log score of a new outcome at the point.
    weights: `replication, history, rho, weight`, expert 1's weight under `local_dm` at ρ = 50.
    """

    surfaces: pd.DataFrame
    errors: pd.DataFrame
    scores: pd.DataFrame
    weights: pd.DataFrame

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write each table as CSV. No file in the folder is replaced."""
        tables = {f"{field.name}.csv": getattr(self, field.name) for field in fields(self)}
        return write_new(folder, {name: table.to_csv(index=False).encode() for name, table in tables.items()})

    def __repr__(self) -> str:
        shown = "rho in [0.2, 0.5, 1, 2, 3, 5]"
        errors = self.errors.query(shown).groupby(["point", "rho"])["error"].agg(bias="mean", sd="std")
        scores = self.scores.query(f"{shown} and point == '(2, 0)'").groupby(["pool", "rho"])["score"].mean()
        decided = (self.weights["weight"] - 0.5).abs() > 0.49
        parts = {
            "Error of the caliper's estimate of expert 2's local ELPD": errors.stack(future_stack=True).unstack("rho"),
            "Expected log score at (2, 0)": scores.unstack("rho"),
            "Share of samples in which one expert has over 99% of the weight at rho = 50": (
                decided.groupby(self.weights["history"]).mean().to_frame("share").T
            ),
        }
        heading = f"{pluralise(self.weights['replication'].nunique(), 'sample')} of {LENGTH:,} periods."
        tables = (f"{title}\n{table.to_string(float_format='{:.3f}'.format)}" for title, table in parts.items())
        return "\n\n".join([heading, *tables])


class _Replication(NamedTuple):
    neighbours: Floats  # (point, rho)
    estimate: Floats  # (point, rho)
    truth: Floats  # (point, rho)
    score: Floats  # (point, pool, rho)
    weight: Floats  # (history,)


def simulate(
    replications: int = 500,
    *,
    seed: int = 0,
    client: "Client | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    wait: float = WAIT_SECONDS,
) -> Simulation:
    """Draw samples of y = x1 + x2 + ε, and measure how the caliper does with two experts who each omit a variable.

    A sample has 2,000 periods. The experts are refitted at every origin, and their last 1,000 scores are the history.
    `replications` is the number of samples, and `seed` fixes them. The other arguments are those of `run`.

    Examples
    --------
    >>> backtest.simulate(2).scores["replication"].nunique()
    2
    """
    if not isinstance(replications, Integral) or not 1 <= replications <= MAX_REPLICATIONS:
        raise InputError(f"replications is {replications!r}. Give a whole number from 1 to {MAX_REPLICATIONS:,}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more.")
    batches = [(seed, range(replications)[first : first + _BATCH]) for first in range(0, replications, _BATCH)]
    done: dict[int, _Replication] = {}
    with Executor(client, workers, scheduler, wait) as executor:
        executor.expect(_SECONDS * replications)
        for (_, numbers), results in executor.map(
            _replicate_batch, batches, total=replications, description="Replications", size=lambda batch: len(batch[1])
        ):
            done.update(zip(numbers, results, strict=True))
    found = _Replication(*map(np.array, zip(*(done[number] for number in range(replications)), strict=True)))
    drawn = {"replication": range(replications)}
    estimates = {"neighbours": found.neighbours.astype(int), "estimate": found.estimate, "truth": found.truth}
    errors = _table(drawn | {"point": POINTS, "rho": RHO}, **estimates, error=found.estimate - found.truth)
    axis = np.arange(-30, 31) / 10
    plane = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    return Simulation(
        _table({"x1": axis, "x2": axis, "expert": EXPERTS}, elpd=limiting_elpd(plane)),
        errors[errors["rho"] > 0].reset_index(drop=True),
        _table(drawn | {"point": POINTS, "pool": POOLS, "rho": RHO}, score=found.score),
        _table(drawn | {"history": HISTORIES, "rho": [WIDE]}, weight=found.weight),
    )


def _replicate_batch(batch: tuple[int, range]) -> list[_Replication]:
    seed, numbers = batch
    return [_replicate(*sample(seed, number)) for number in numbers]


def _replicate(x: Floats, y: Floats) -> _Replication:
    z = x[TRAINING:]
    points = np.array(list(POINTS.values()))
    history = log_density(x, y, np.arange(TRAINING, LENGTH, dtype=float), z, y[TRAINING:])
    away = np.linalg.norm(z - points[:, None], axis=-1)  # (point, time)
    inside = away[:, None] < RHO[:, None]  # (point, rho, time)
    totals = inside @ history
    counts = inside.sum(axis=-1)

    outcomes = points.sum(axis=1)[:, None] + _NODES
    densities = log_density(x, y, np.array(float(LENGTH)), points[:, None], outcomes)  # (point, node, expert)
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = totals[..., 1] / counts
        pools = np.broadcast_arrays(np.log([0.5, 0.5]), np.log(optimal_weights(history)), _natural(totals))
    score = pool_score(np.stack(pools, axis=1)[..., None, :], densities[:, None, None]) @ _MASS

    wide = np.array([(away[-1, -n:] < WIDE) @ history[-n:] for n in HISTORIES])
    truth = np.broadcast_to((densities[..., 1] @ _MASS)[:, None], counts.shape)
    return _Replication(counts, estimate, truth, score, np.exp(_natural(wide)[:, 0]))


def _natural(totals: Floats) -> Floats:
    """The log weights of `local_dm`, from each expert's summed log score in the caliper."""
    return np.asarray(totals - np.logaddexp.reduce(totals, axis=-1, keepdims=True))


def _table(axes: Mapping[str, Iterable[object]], **values: NDArray[Any]) -> pd.DataFrame:
    """Arrays over the axes, with one row a cell."""
    index = pd.MultiIndex.from_product([list(labels) for labels in axes.values()], names=list(axes))
    return pd.DataFrame({name: array.ravel() for name, array in values.items()}, index=index).reset_index()
