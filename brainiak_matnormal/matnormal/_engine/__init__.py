"""The gradient engine: the only code that imports TensorFlow. Import it inside functions."""

from .autodiff import Differentiable, implicit_solve, run_ascent
from .quiet import tf

__all__ = ["Differentiable", "implicit_solve", "run_ascent", "tf"]
