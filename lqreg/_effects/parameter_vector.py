"""A model's parameters as the one vector that a solver moves."""

import math

import numpy as np

from lqreg._design.covariance import CovarianceStructure
from lqreg._effects.design import MixedParameters
from lqreg._typing import Floats


class ParameterVector:
    """Where each part lies in the vector: β, the covariance structure's θ, and log σ."""

    def __init__(self, n_coefs: int, structure: CovarianceStructure) -> None:
        self.structure = structure
        self.beta = slice(0, n_coefs)
        self.theta = slice(n_coefs, n_coefs + structure.n_parameters)
        self.log_scale = self.theta.stop
        self.location = slice(0, self.log_scale)  # β and θ, which are in the units of y
        self.dispersion = slice(n_coefs, self.log_scale + 1)  # θ and log σ

    def pack(self, parameters: MixedParameters) -> Floats:
        theta = self.structure.parameters(parameters.cov_factor)
        return np.concatenate([parameters.beta, theta, [math.log(parameters.scale)]])

    def unpack(self, point: Floats) -> MixedParameters:
        cov_factor = self.structure.cov_factor(point[self.theta])
        scale = float(np.exp(point[self.log_scale]))
        return MixedParameters(point[self.beta], cov_factor, scale)
