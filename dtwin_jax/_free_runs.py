"""How runs that are blind to the sensors are judged, by their errors as shares of the signal."""

# A right model whose phase has strayed is 1.4 off, and in the wrong well 2. Only below 0.7 does a
# run follow the record, so that a worse one means a worse model.
ASTRAY, FOLLOWS = 2.5, 0.7


def clearly_worse(error: float, other: float) -> bool:
    return error > 1.25 * other + 0.05
