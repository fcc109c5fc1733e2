"""Which entry of which array is which state, derivative or input."""

from collections.abc import Mapping, Sequence

from .._terms import primed


class Layout:
    """The names in a model. Each coordinate has one equation, in the order of `coordinates`."""

    def __init__(self, orders: Mapping[str, int], inputs: Sequence[str]) -> None:
        self.orders, self.coordinates, self.inputs = dict(orders), tuple(orders), tuple(inputs)
        # Each coordinate with its derivatives, up to the one that its equation gives.
        self.chains = {x: tuple(primed(x, k) for k in range(top + 1)) for x, top in orders.items()}
        chains = self.chains.values()
        self.states = tuple(name for chain in chains for name in chain[:-1])
        self.highest = tuple(chain[-1] for chain in chains)
        self.variables = ("t", *self.states, *self.inputs)
        self.coordinate_of = {name: chain[0] for chain in chains for name in chain}
        self.order_of = {name: order for chain in chains for order, name in enumerate(chain)}
        # The state that each highest derivative is the rate of.
        self.last_states = tuple(chain[-2] for chain in chains)
        # The other states, each with the state that is its rate.
        self.rates = {chain[k]: chain[k + 1] for chain in chains for k in range(len(chain) - 2)}
