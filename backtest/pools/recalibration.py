"""`recalibrate = true`: corrects any pool's forecasts from its own past errors. It leaves the weights as they are.

A mixture under the log score gets a beta transform. Quantiles and points get a small quantile regression, which is
phased in only as it proves itself from round to round.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from backtest.combine import Pooled
from backtest.combine.members import ALL
from backtest.combine.recalibration import beta_log_gain
from backtest.core.arrays import Bools, Floats, Ints
from backtest.pools import stacking
from backtest.pools.problem import Choice
from backtest.pools.scoring import mixture_pits
from backtest.pools.sums import Sums, ratio
from backtest.pools.values import Values

FEATURES = ("bias", "latest error", "latest outcome", "width", "extra width")

_SHARPNESS, _TILT = (axis.ravel() for axis in np.meshgrid(np.linspace(-0.6, 1.2, 7), np.linspace(-0.2, 0.2, 3)))
_LOG_SHAPES = np.column_stack((_SHARPNESS + _TILT, _SHARPNESS - _TILT))  # log a and log b
_LOG_PRIOR = -0.5 * ((_SHARPNESS / 0.35) ** 2 + (_TILT / 0.05) ** 2)
_BETA_SHARE = 0.9
_BETA_HALF_LIFE = 64.0
_SHARED_RATE = 0.1  # of all series' scores, beside a target's own

_UNIT_HALF_LIFE = 6.0
_OWN_HALF_LIFE = 16.0
_MOST = 3.0  # the size of a feature, in units
_PRIOR = np.array([0.7, 0.5])  # how much of the shared regression and of the series' own is used, once they are trusted
_TRUSTED = (1.0, 3.0)  # the t statistics of their gains between which they are phased in


def recalibrated(values: Values, sums: Sums, choice: Choice, *, explains: bool = False) -> Choice:
    """A pool's choice, corrected.

    The detail "beta" is a, b and share. "correction" is how far the regression is phased in, the shift of the centre
    on the study's scale, and the factor by which the outermost interval was stretched.
    """
    if values.form == "categories":
        return choice
    if values.panel.objective.is_log_pool:
        return replace(choice, details={**choice.details, "beta": _beta_transforms(sums, choice)})
    values = replace(values, form="quantiles") if values.form == "density" else values
    issued = choice.forecast
    weights = np.nan_to_num(choice.weights)
    if issued is None:
        issued = values.panel.objective.combiner.issue(values.members, ALL, weights)
    base = _pooled_values(values, Pooled(values.members, weights, issued))
    usable = np.isfinite(base[:, 0])
    base = np.where(usable[:, None] & (values.levels != 0), base, 0.0)
    parts, strength = _corrections(values, sums, base, usable)
    corrected = np.where(usable[:, None], base + parts.sum(axis=1), np.nan)
    forecast = values.issue(np.nan_to_num(corrected), lower_limit(values, sums))
    forecast = forecast.where(usable).filled(issued)  # categories, say, stay as they were
    top = np.arange(len(base)), np.maximum((values.levels != 0).sum(axis=1) - 1, 0)
    before = base[top] - base[:, 0]
    stretch = np.where(before > 0, ratio(corrected[top] - corrected[:, 0], before), 1.0)
    details = {"correction": np.column_stack((strength, values.centre(corrected - base), stretch))}
    if explains:
        details |= {f"move:{name}": parts[:, index] for index, name in enumerate(FEATURES[: parts.shape[1]])}
    return replace(choice, forecast=forecast, details={**choice.details, **details})


def lower_limit(values: Values, sums: Sums) -> Floats:
    """(R,) 0 where no outcome or member of the series has been negative so far, and otherwise -inf."""
    zero = values.panel.objective.parameters().to_scale(np.zeros(1))[0]
    negative = ((values.table < zero) & values.present[..., None] & (values.levels != 0)[:, None]).any(axis=(1, 2))
    updates = sums.updates
    so_far = sums.own((negative[updates.row] | (updates.outcome < 0)) * updates.sign, sums.series, np.inf)[:, 0]
    return np.where(negative | (so_far > 0), -np.inf, 0.0)


def _beta_transforms(sums: Sums, choice: Choice) -> Floats:
    """(R, 3) the posterior mean over a grid of beta shapes, by their discounted log scores."""
    panel = sums.panel
    updates = sums.updates
    weights = np.nan_to_num(choice.weights)[updates.row]
    below, upto = mixture_pits(panel.batch, updates.row, updates.outcome, panel.members, weights)
    shapes = np.column_stack((np.exp(_LOG_SHAPES), np.full(len(_LOG_SHAPES), _BETA_SHARE)))
    gains = np.column_stack((beta_log_gain(shapes[None], below[:, None], upto[:, None]), np.isfinite(upto)))
    (shared,) = sums.shared([gains.shape[1]], lambda: [sums.by_slot(gains, _BETA_HALF_LIFE)])
    shared = sums.discounted(shared, _BETA_HALF_LIFE)
    own = sums.own(gains[:, :-1], sums.target, _BETA_HALF_LIFE) / sums.overlap[sums.slot, None]
    scores = own + _SHARED_RATE * (shared[:, :-1] * (sums.overlap / sums.dependence)[:, None])[sums.slot]
    shape = np.exp(softmax(scores + _LOG_PRIOR, axis=1) @ _LOG_SHAPES)
    known = shared[sums.slot, -1] > 1e-9
    return np.where(known[:, None], np.column_stack((shape, np.full(len(shape), _BETA_SHARE))), (1.0, 1.0, 0.0))


def _pooled_values(values: Values, pooled: Pooled) -> Floats:
    """(R, L) the pool's own quantiles or point; NaN where it has none."""
    if values.form == "quantiles":
        found = pooled.inverse_cdf(pooled.levels)
    else:
        found = (pooled.mean() if values.form == "mean" else pooled.median())[:, None]
    return np.where((pooled.known & ~pooled.members.is_categorical)[:, None], found, np.nan)


def _corrections(values: Values, sums: Sums, base: Floats, usable: Bools) -> tuple[Floats, Floats]:
    """What each of `FEATURES` adds (R, F, L) to the pooled values, and how far they are phased in (R,)."""
    row = sums.updates.row
    observed = values.observed(sums.updates.outcome)
    centre = values.centre(base)
    width = (base - centre[:, None]) * (values.levels != 0)
    is_wide = values.form == "quantiles"
    spread = (np.abs(width) * values.share).sum(axis=1) if is_wide else values.median_and_spread[1]
    unit = sums.typical(error_sizes(values, observed - base[row], row) * usable[row], spread, 0.2, _UNIT_HALF_LIFE)
    unit = np.where(usable & (unit > 1e-12 * np.abs(centre)), unit, 0.0)[:, None]
    news = sums.latest(np.column_stack((np.where(usable[row], observed[:, 0] - centre[row], 0.0), observed)))
    news[:, 1] -= centre
    flat = np.column_stack((np.ones(len(base)), ratio(np.nan_to_num(news), unit).clip(-_MOST, _MOST)))
    features = flat[..., None] * (values.levels != 0)[:, None]
    if is_wide:
        features = np.concatenate((features, np.stack((ratio(width, unit), values.probits), axis=1)), axis=1)
    features *= unit[..., None] > 0
    miss = ratio(observed - base[row], unit[row])
    size = features.shape[1]

    (terms,) = sums.shared(
        [size * (size + 1)], lambda: [stacking.normal_equations(sums, features[row], *values.newton(miss, row))]
    )
    shared = stacking.solved(sums, terms, 1.0, np.zeros(size), None)[sums.slot]
    shared_move = np.einsum("nf,nfl->nl", shared, features)
    own = sums.regressions(miss - _PRIOR[0] * shared_move[row], features, values.levels, values.share, _OWN_HALF_LIFE)

    def evidence() -> list[Floats]:
        moves = np.stack((shared_move, np.einsum("nf,nfl->nl", own, features)), axis=1)[row]
        gains = values.loss(miss, row)[:, None] - values.loss(miss[:, None] - moves / 2, row)
        slopes = values.newton(miss - np.einsum("f,nfl->nl", _PRIOR, moves), row)
        return [stacking.normal_equations(sums, moves, *slopes), sums.by_slot(gains.clip(-3, 3), stacking.HALF_LIFE)]

    terms, gains = sums.shared([6, 2], evidence)
    trust = ((sums.t_statistic(gains, stacking.HALF_LIFE) - _TRUSTED[0]) / (_TRUSTED[1] - _TRUSTED[0])).clip(0, 1)
    used = stacking.solved(sums, terms, 0.15, _PRIOR, (np.zeros(2), 2 * trust))[sums.slot]
    coefficients = unit * (used[:, :1] * shared + used[:, 1:] * own)
    return coefficients[..., None] * features, trust.max(axis=1)[sums.slot]


def error_sizes(values: Values, miss: Floats, row: Ints) -> Floats:
    """(m,) the size of each error (m, L) in the outcome's units: its absolute value, or a multiple of the WIS."""
    return 1.3 * values.loss(miss, row) if values.form == "quantiles" else np.abs(miss[:, 0])
