"""The pace of a damage: the logarithm of its rate of growth over that of a law.

It is a Gaussian process along the damage, known at nodes and linear between them.
"""
