"""Linear inverse problems: operators in blocks, their likelihood, and what a modality offers."""

from lightning_vrld.inverse.likelihood import GaussianLikelihood
from lightning_vrld.inverse.modality import Modality
from lightning_vrld.inverse.operator import Operator
from lightning_vrld.inverse.problem import Problem
from lightning_vrld.inverse.scan import MIN_SIDE, Scan
from lightning_vrld.inverse.storage import HOST, Storage
