"""The names in saved files. Never change one: if code moves, point the name at its new place."""

from . import funcalign, isc, matnormal, reprsimil
from ._core.storage import codec
from .funcalign import srm
from .funcalign._solvers import common_map
from .matnormal import cognitive, covs, mnrsa, parameters
from .reprsimil import brsa

_MEMBERS = [
    ("reprsimil", reprsimil, "MNRSA MNTrials GroupMNRSA PatternRSA RegionPatternRSA RegionRSA"),
    ("reprsimil.brsa", brsa, "BRSA GBRSA prior_GP_var_half_cauchy prior_GP_var_inv_gamma"),
    ("funcalign", funcalign, "DPSRM MNSRM RegionSRM"),
    ("funcalign", common_map, "AxesCov CommonMap"),
    ("funcalign.srm", srm, "SRM DetSRM"),
    ("matnormal", matnormal, "MNSimultaneous MatnormalFactorAnalysis MatnormalRegression"),
    ("isc", isc, "MNISFC"),
    ("matnormal.cognitive", cognitive, "CognitiveModel DriftDiffusion GaussianBehaviour"),
    ("matnormal.cognitive", cognitive, "LogisticChoice"),
    ("matnormal.covs", covs, "CovAR CovAR1 CovBase CovDiagonal CovDiagonalGammaPrior CovIdentity"),
    ("matnormal.covs", covs, "CovIsotropic CovKroneckerFactored CovLowRank CovScaled"),
    ("matnormal.covs", covs, "CovSquaredExponential CovUnconstrainedCholesky"),
    ("matnormal.covs", covs, "CovUnconstrainedCholeskyWishartReg CovUnconstrainedInvCholesky"),
    ("matnormal.mnrsa", mnrsa, "MNRSA"),
    ("matnormal.parameters", parameters, "CholeskyFactor Correlation Parameter Positive"),
]

#: Private attributes that files hold, each with its present name.
_FIELDS = {"_parameters": "_parameters", "_delay": "_delay", "_prior": "_prior"}

codec.register(
    {
        f"{at}.{name}": getattr(module, name)
        for at, module, names in _MEMBERS
        for name in names.split()
    },
    _FIELDS,
)
