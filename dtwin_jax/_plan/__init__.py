"""Before a test: where the sensors should go, and for how long to record."""

from .entry import Plan, plan
