"""A new covariance: equal correlation between all rows, ``var * (I + shared * 1 1')``."""

from brainiak_matnormal.matnormal import ops
from brainiak_matnormal.matnormal.covs import CovBase
from brainiak_matnormal.matnormal.parameters import Positive


class CovExchangeable(CovBase):
    def __init__(self, size=None, var=1.0, shared=0.1):
        super().__init__(size)
        self.var, self.shared = Positive(var), Positive(shared)

    def solve(self, X):
        common = self.shared / (1 + self.size * self.shared) * ops.sum(X, axis=0)
        return (X - common) / self.var

    @property
    def logdet(self):
        return self.size * ops.log(self.var) + ops.log(1 + self.size * self.shared)
