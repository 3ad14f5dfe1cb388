"""What a user writes a model with, and how its methods become kernels."""

from smc.model.base import BaseModel, Model
from smc.model.batch import BatchModel
from smc.model.simulation import Simulation
from smc.model.step import Step

__all__ = ["BaseModel", "BatchModel", "Model", "Simulation", "Step"]
