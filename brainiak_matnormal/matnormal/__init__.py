"""The toolkit from which matrix-normal models are built."""

from .factor_analysis import MatnormalFactorAnalysis
from .optimize import maximize
from .regression import MatnormalRegression
from .simultaneous import MNSimultaneous

__all__ = ["MNSimultaneous", "MatnormalFactorAnalysis", "MatnormalRegression", "maximize"]
