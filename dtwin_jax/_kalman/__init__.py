"""The extended Kalman filter: compiled passes, and the host code that feeds them."""
