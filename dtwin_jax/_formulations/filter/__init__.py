"""The `filter` formulation: regress a Kalman filter's innovations on their sensitivities."""

from .formulate import formulate
