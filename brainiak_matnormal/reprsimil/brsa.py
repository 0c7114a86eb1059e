"""Drop-in replacements for `brainiak.reprsimil.brsa`."""

from ._drop_ins.functions import (
    Ncomp_SVHT_MG_DLD_approx,
    prior_GP_var_half_cauchy,
    prior_GP_var_inv_gamma,
)
from ._drop_ins.group import GBRSA
from ._drop_ins.single import BRSA

__all__ = [
    "BRSA",
    "GBRSA",
    "Ncomp_SVHT_MG_DLD_approx",
    "prior_GP_var_half_cauchy",
    "prior_GP_var_inv_gamma",
]
