"""How a fit tells the user about its progress and about stopping early."""

import warnings

from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm


def progress_bar(description: str, verbose: bool, total: int | None = None) -> tqdm:
    """Return a bar on standard error, which shows nothing unless `verbose`."""
    return tqdm(desc=description, total=total, disable=not verbose)


def warn_not_converged(model: str, n_iter: int, limit: str = "max_iter") -> None:
    """Warn, at the line that called the caller, that the objective was still rising."""
    warnings.warn(
        f"{model} stopped after {n_iter} iterations without converging. Raise {limit} or tol.",
        ConvergenceWarning,
        stacklevel=3,
    )
