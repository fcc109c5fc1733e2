"""Ways to turn records into a regression problem. None of them knows the sampler."""
