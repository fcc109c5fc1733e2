"""The `filter` formulation in fixed shapes, over the kernels that `update` uses."""

from .plan import FilterPlan

__all__ = ["FilterPlan"]
