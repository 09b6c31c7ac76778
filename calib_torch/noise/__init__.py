"""How measurements scatter about what the model says. Each kind is one class in one file."""

from .base import Noise
from .log_normal import LogNormal
from .negative_binomial import NegativeBinomial
from .normal import Normal
from .poisson import Poisson
from .proportional import Proportional
from .student_t import StudentT

__all__ = [
    "LogNormal",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "Poisson",
    "Proportional",
    "StudentT",
]
