"""Simulate a model or a twin's posterior draws."""

from .forecast import Forecast, forecast
from .scenario import scenario
from .synthetic import simulate
