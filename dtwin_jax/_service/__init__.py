"""Service life: findings over time, their trends, and the time left until a limit."""
