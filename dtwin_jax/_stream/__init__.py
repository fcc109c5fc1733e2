"""Follow a stream of samples: estimate the state, and raise an alarm when the system changes."""

from .monitor import Monitor, Status
