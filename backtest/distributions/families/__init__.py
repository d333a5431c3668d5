"""The formulas of each kind of distribution."""

from backtest.distributions.families.continuous import LogNormal, Normal, NormalMixture, StudentT
from backtest.distributions.families.counts import NegativeBinomial, Poisson
from backtest.distributions.families.family import Family
from backtest.distributions.families.quantiles import Quantiles
from backtest.distributions.families.samples import Samples
from backtest.distributions.families.tables import Bins, Categories, Masses, Point
from backtest.distributions.kinds import Kind

FAMILIES: dict[Kind, type[Family]] = {
    Kind.NORMAL: Normal,
    Kind.STUDENT_T: StudentT,
    Kind.LOGNORMAL: LogNormal,
    Kind.POISSON: Poisson,
    Kind.NEGATIVE_BINOMIAL: NegativeBinomial,
    Kind.NORMAL_MIXTURE: NormalMixture,
    Kind.QUANTILES: Quantiles,
    Kind.SAMPLES: Samples,
    Kind.BINS: Bins,
    Kind.CATEGORIES: Categories,
    Kind.MASSES: Masses,
    Kind.POINT: Point,
}
