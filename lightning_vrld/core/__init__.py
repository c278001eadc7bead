"""Linear inverse problems: operators in blocks, their likelihood, and the scans that pose them."""

from lightning_vrld.core.likelihood import GaussianLikelihood
from lightning_vrld.core.operator import HOST, Operator, Storage
from lightning_vrld.core.problem import Problem
from lightning_vrld.core.scan import MIN_SIDE, Scan
