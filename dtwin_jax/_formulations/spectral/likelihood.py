"""Whittle's likelihood of banded cross-spectra under a modal model, and its information.

The sensors read `transfer @ inputs` plus a response to unmeasured loads plus noise. Frequencies
are in units of the top of the band, and each channel in units of its standard deviation.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Complex, Float

from .bands import NODE_WEIGHTS, Bands

# No sensor is trusted beyond 0.1% of its reading, which is the error of a band's three nodes.
_LEAST_NOISE = 1e-6
_FEW_SENSORS = 7  # up to which it is faster to form the rows of the regression


class Modal(NamedTuple):
    """All that the spectra of one record depend on.

    The columns of `forces` are the load's shapes and then the inputs. Its rows are the modes and
    then, for each sensor, the static response of all higher modes.
    """

    shapes: Float[Any, "sensor mode"]
    forces: Float[Any, "mode+sensor source"]
    log_square: Float[Any, " mode"]  # of the natural frequency; of first order, the decay rate
    log_damping: Float[Any, " mode"]
    log_load: Float[Any, " mode"]  # the power of the load that acts on this mode alone
    # With inputs, the power of a further one that follows the response. A resonance that wanders,
    # with amplitude or with time, leaves such a residue.
    log_wander: Float[Any, " driven_mode"]
    log_gain: Float[Any, " sensor"]
    delay: Float[Any, " sensor"]
    log_noise: Float[Any, " sensor"]
    filters: Float[Any, "input filter"]  # between each input and all sensors
    colour: Float[Any, " knot"]  # of the load
    noise_colour: Float[Any, " knot"]

    @property
    def patterns(self) -> int:
        """How many shapes the load has, each of which acts on all modes at once."""
        return self.forces.shape[1] - len(self.filters)


class Sensing(NamedTuple):
    """What is known exactly."""

    derivative: Float[Any, " sensor"]  # 2 for an accelerometer
    direct: Float[Any, "sensor input"]
    inertia: Float[Any, ""]  # 0 for a system of first order


class _Response(NamedTuple):
    reading: Complex[Array, "band node sensor"]  # of a unit displacement
    receptance: Complex[Array, "band node mode"]
    friction: Complex[Array, "band node mode"]  # the damping's part of 1/receptance
    modal: Complex[Array, "band node sensor mode"]  # to a unit force on each mode
    strength: Complex[Array, "band node source"]
    pushed: Complex[Array, "band node sensor pattern"]  # by the load's shapes
    driven: Complex[Array, "band node sensor input"]
    own_load: Float[Array, "band node mode"]
    wander: Float[Array, "band node mode"]  # the part of the own load
    noise: Float[Array, "band sensor"]


def _response(modal: Modal, sensing: Sensing, bands: Bands) -> _Response:
    rate, modes = 1j * bands.nodes[..., None], len(modal.log_square)
    ratio = jnp.exp(modal.log_damping) + bands.blur
    friction = rate * jnp.where(sensing.inertia, 2 * ratio * jnp.exp(modal.log_square / 2), 1.0)
    receptance = 1 / (jnp.exp(modal.log_square) + friction + sensing.inertia * rate**2)
    gain = jnp.exp(modal.log_gain - rate * modal.delay)
    order = sensing.derivative
    reading = gain * jnp.where(order == 2, rate**2, jnp.where(order == 1, rate, 1.0))
    response = reading[..., None] * modal.shapes * receptance[..., None, :]
    power = jnp.exp(bands.splines @ modal.colour)[..., None]
    strength = jnp.concatenate(
        [
            jnp.repeat(jnp.sqrt(power), modal.patterns, axis=-1),
            jnp.exp(bands.filters @ modal.filters.T),
        ],
        axis=-1,
    )
    direct = jnp.pad(sensing.direct, ((0, 0), (modal.patterns, 0)))
    sources = response @ modal.forces[:modes] + reading[..., None] * modal.forces[modes:]
    sources = (sources + gain[..., None] * direct) * strength[..., None, :]
    noise = jnp.exp(modal.log_noise + (bands.splines[:, 1] @ modal.noise_colour)[:, None])
    own_load = power * jnp.exp(modal.log_load)
    wander = 0 * own_load
    if len(modal.log_wander):
        measured = jnp.diagonal(bands.cross, axis1=1, axis2=2)[:, None, : len(order)].real
        moved = jnp.mean(measured / bands.nodes[..., None] ** (2 * order), axis=-1, keepdims=True)
        wander = moved * jnp.exp(modal.log_wander)
    pushed, driven = jnp.split(sources, [modal.patterns], axis=-1)
    return _Response(
        reading,
        receptance,
        friction,
        response,
        strength,
        pushed,
        driven,
        own_load + wander,
        wander,
        noise,
    )


def _loaded(response: _Response) -> Complex[Array, "band sensor sensor"]:
    """The spectrum of the response to unmeasured loads, averaged over each band."""
    own = response.modal * jnp.sqrt(response.own_load)[..., None, :]
    roots = jnp.concatenate([own, response.pushed], axis=-1)
    roots = roots * np.sqrt(NODE_WEIGHTS)[:, None, None]
    return jnp.einsum("bnsj,bntj->bst", roots, roots.conj())


def _floor(bands: Bands, sensors: int) -> Float[Array, "band sensor sensor"]:
    """Noise added to model and record alike. It blurs shapes as coarse bands blur frequencies."""
    measured = bands.cross[:, :sensors, :sensors].real * jnp.eye(sensors)
    return (_LEAST_NOISE + (2 * bands.blur) ** 2) * measured


def _expected(response: _Response, bands: Bands) -> Complex[Array, "band sensor sensor"]:
    sensors = response.noise.shape[1]
    noise = response.noise[..., None] * jnp.eye(sensors)
    return _loaded(response) + noise + _floor(bands, sensors)


def _transfer(response: _Response) -> Complex[Array, "band sensor node*input"]:
    by_sensor = jnp.moveaxis(response.driven, 1, 2)
    return by_sensor.reshape(*by_sensor.shape[:2], -1)


def _left(response: _Response, bands: Bands) -> Complex[Array, "band sensor sensor"]:
    """The measured spectrum of what the inputs do not explain."""
    transfer = _transfer(response)
    count, sensors, inputs = transfer.shape
    if not inputs:
        return bands.cross + _floor(bands, sensors)
    identity = jnp.broadcast_to(jnp.eye(sensors), (count, sensors, sensors))
    difference = jnp.concatenate([identity, -transfer], axis=-1)
    return difference @ bands.cross @ _adjoint(difference) + _floor(bands, sensors)


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().mT


def _whitener(spectrum: Array) -> Complex[Array, "band sensor sensor"]:
    identity = jnp.broadcast_to(jnp.eye(spectrum.shape[-1], dtype=complex), spectrum.shape)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(spectrum), identity, lower=True)


class Fit(NamedTuple):
    deviance: Float[Any, ""]  # minus the log-likelihood
    gradient: Float[Any, " modal"]
    misfit: Float[Any, " band"]  # the mean square of the whitened rows; 1 for a true model
    error: Float[Any, " band"]  # of the model's spectrum, as a share of the record's
    power: Float[Any, "band sensor"]  # that the model gives each sensor
    motion: Float[Any, "band mode"]  # the power of each mode's amplitude


@jax.jit
@jax.numpy_rank_promotion("allow")
def fit_of(modal: Modal, sensing: Sensing, bands: Bands) -> Fit:
    def spectra(modal: Modal) -> tuple[tuple[Array, Array], _Response]:
        response = _response(modal, sensing, bands)
        return (_expected(response, bands), _left(response, bands)), response

    (expected, left), pull_back, response = jax.vjp(spectra, modal, has_aux=True)
    sensors, whitener = expected.shape[-1], _whitener(expected)
    excess = whitener @ left @ _adjoint(whitener) - jnp.eye(sensors)
    diagonal = functools.partial(jnp.diagonal, axis1=1, axis2=2)
    each = diagonal(excess).real - 2 * jnp.log(diagonal(whitener).real)
    weighted = bands.lines[:, None, None] * _adjoint(whitener)
    (gradient,) = pull_back((-(weighted @ excess @ whitener).conj(), (weighted @ whitener).conj()))
    transfer, forces = _transfer(response), modal.forces[: len(modal.log_square)]
    loads = forces * response.strength[:, 1, None]
    loads = jnp.concatenate(
        [loads[..., : modal.patterns], loads[..., modal.patterns :] @ bands.input_root], -1
    )
    driven = transfer @ bands.cross[:, sensors:, sensors:] @ _adjoint(transfer)
    squares = jnp.mean(jnp.abs(excess) ** 2, axis=(1, 2))
    random = diagonal(left).real / diagonal(bands.cross)[:, :sensors].real
    return Fit(
        bands.lines @ each.sum(axis=1),
        jnp.concatenate([leaf.ravel() for leaf in gradient]),
        bands.lines * squares,
        jnp.sqrt(squares) * jnp.minimum(random.mean(axis=1), 1),
        diagonal(expected + driven).real,
        jnp.abs(response.receptance[:, 1]) ** 2
        * (response.own_load[:, 1] + jnp.sum(jnp.abs(loads) ** 2, axis=-1)),
    )


class Estimators(NamedTuple):
    """What the sensors' lines tell of each mode, in a record without inputs."""

    motion: Complex[Any, "band mode sensor"]  # Wiener's filter for its amplitude
    force: Complex[Any, "band mode sensor"]  # gives the score of a force on it
    response: Complex[Any, "band sensor mode"]  # to that force


@jax.jit
@jax.numpy_rank_promotion("allow")
def estimators_of(modal: Modal, sensing: Sensing, bands: Bands) -> Estimators:
    response = _response(modal, sensing, bands)
    whitener = _whitener(_expected(response, bands))
    inverse, middle = _adjoint(whitener) @ whitener, _middle(response)
    pushes = modal.forces[: len(modal.log_square)] * middle.strength[:, None]
    loads = middle.own_load[..., None] * _adjoint(middle.modal) + pushes @ _adjoint(middle.pushed)
    motion = middle.receptance[..., None] * loads @ inverse
    return Estimators(motion, _adjoint(middle.modal) @ inverse, middle.modal)


def _middle(response: _Response) -> _Response:
    """At the middle node of each band."""
    return _Response._make([*(each[:, 1] for each in response[:-1]), response.noise])


class _Slopes(NamedTuple):
    """Derivatives of the whitened spectrum, each of the form `a b* + b a*`.

    There is one for each pair of columns, or with `paired` for columns of the same number. The
    rows of `b` beyond the sensors' hold the derivative of the mean.
    """

    a: Complex[Array, "band sensor first"]
    b: Complex[Array, "band sensor+input second"]
    paired: bool = False


def _slopes(
    modal: Modal,
    sensing: Sensing,
    bands: Bands,
    response: _Response,
    whitener: Array,
    loaded: Array,
) -> list[_Slopes]:
    """In the order of `Modal`, up to the colours, and at the middle of each band."""
    middle = _middle(response)
    (count, sensors, modes), inputs = middle.modal.shape, len(modal.filters)
    rate = 1j * bands.nodes[:, 1, None, None]

    def random(columns: Array) -> Array:
        return jnp.pad(columns, ((0, 0), (0, inputs), (0, 0)))

    moved, pushed, driven = (whitener @ x for x in (middle.modal, middle.pushed, middle.driven))
    measured = jnp.pad(_adjoint(bands.input_root), ((0, 0), (sensors, 0), (0, 0)))
    sources = jnp.concatenate([random(pushed), measured], axis=-1)
    forcing = sources * middle.strength.conj()[:, None]
    own = random(moved * middle.own_load[:, None])
    wandering = random(moved * middle.wander[:, None])
    on_modes = own + forcing @ modal.forces[:modes].T
    on_sensors = random(whitener @ loaded) + measured @ _adjoint(middle.driven)
    displaced = whitener * middle.reading[:, None]

    friction = middle.friction * sensing.inertia
    by_square = -middle.receptance * (jnp.exp(modal.log_square) + friction / 2)
    share = 1 / (1 + bands.blur * jnp.exp(-modal.log_damping))
    by_damping = -middle.receptance * friction * share
    filtered = driven[..., None] * bands.filters[:, 1, None, None]
    pairs = [
        (moved * by_square[:, None], on_modes),
        (moved * by_damping[:, None], on_modes),
        (moved / 2, own - wandering),
        (moved[..., : len(modal.log_wander)] / 2, wandering[..., : len(modal.log_wander)]),
        (whitener, on_sensors),
        (-rate * whitener, on_sensors),
        (whitener / 2, random(whitener * middle.noise[:, None])),
        (filtered.reshape(count, sensors, -1), jnp.repeat(measured, filtered.shape[-1], axis=-1)),
    ]
    first, second = (jnp.concatenate(side, axis=-1) for side in zip(*pairs, strict=True))
    return [
        _Slopes(displaced, on_modes * middle.receptance.conj()[:, None]),
        _Slopes(jnp.concatenate([moved, displaced], axis=-1), forcing),
        _Slopes(first, second, paired=True),
    ]


def _columns(slopes: _Slopes, lines: Array) -> Float[Array, "slope row"]:
    """Those of the regression. A Hermitian matrix is held by its real plus its imaginary part.

    The bands run fastest, in which order the CPU forms and multiplies them twice as fast.
    """
    count, sensors = slopes.a.shape[:2]
    a, (b, mean) = jnp.sqrt(lines) * slopes.a.T, jnp.split(slopes.b.T, [sensors], 1)

    def outer(left: Array, right: Array) -> Array:
        if slopes.paired:
            return left[:, :, None] * right[:, None]
        product = left[:, None, :, None] * right[None, :, None]
        return product.reshape(len(left) * len(right), *product.shape[2:])

    plus, minus = a.real + a.imag, a.real - a.imag
    mirrored = (outer(minus, b.real) + outer(plus, b.imag)).swapaxes(1, 2)
    spectrum = outer(plus, b.real) - outer(minus, b.imag) + mirrored
    transfer = np.sqrt(2) * outer(a, mean.conj())
    columns = jnp.concatenate([spectrum, transfer.real, transfer.imag], axis=2)
    return columns.reshape(-1, sensors * columns.shape[2] * count)


def _gram(groups: list[_Slopes], lines: Array) -> Float[Array, "slope slope"]:
    if groups[0].a.shape[1] <= _FEW_SENSORS or len(groups) == 1:
        columns = jnp.vstack([_columns(group, lines) for group in groups])
        return columns @ columns.T
    blocks: list[list[Array]] = []
    for row, one in enumerate(groups):
        own = _gram([one], lines) if one.paired else _products(one, one, lines)
        later = [_products(one, other, lines) for other in groups[row + 1 :]]
        blocks.append([*(earlier[row].T for earlier in blocks), own, *later])
    return jnp.block(blocks)


def _products(one: _Slopes, other: _Slopes, lines: Array) -> Float[Array, "one other"]:
    """A block of the Gram matrix without its rows, whose number is the square of the sensors'."""
    sensors = one.a.shape[1]
    i, j = "ii" if one.paired else "ij"
    k, m = "kk" if other.paired else "km"
    rows, columns = "".join(dict.fromkeys(i + j)), "".join(dict.fromkeys(k + m))
    weighted = lines[:, None, None] * one.a
    crossed = jnp.einsum(
        f"b{i}{m},b{j}{k}->{rows}{columns}",
        weighted.mT @ other.b[:, :sensors].conj(),
        _adjoint(one.b[:, :sensors]) @ other.a,
    )
    straight = jnp.einsum(
        f"b{i}{k},b{j}{m}->{rows}{columns}", weighted.mT @ other.a.conj(), _adjoint(one.b) @ other.b
    )
    block = 2 * (crossed + straight).real
    return block.reshape(int(np.prod(block.shape[: len(rows)])), -1)


def _traces(slopes: _Slopes, matrices: Array) -> Float[Array, "band slope"]:
    """Of each derivative times its band's matrix."""
    moved, b = matrices @ slopes.a, slopes.b[:, : matrices.shape[1]].conj()
    traces = jnp.sum(moved * b, axis=1) if slopes.paired else moved.mT @ b
    return 2 * traces.real.reshape(len(matrices), -1)


@jax.jit
@jax.numpy_rank_promotion("allow")
def information_of(
    modal: Modal, sensing: Sensing, bands: Bands
) -> tuple[Float[Array, "modal modal"], Float[Array, "mode+sensor mode+sensor"]]:
    """Fisher's information: the Gram matrix of the whitened derivatives of the spectra.

    Also the curvature that it lacks in a load's shape. The spectra are quadratic in that, so
    the information vanishes with the shape, and scoring would overshoot without end.
    """
    response = _response(modal, sensing, bands)
    whitener, loaded = _whitener(_expected(response, bands)), _loaded(response)
    groups = _slopes(modal, sensing, bands, response, whitener, loaded)
    # A colour scales a whole matrix, by a spline.
    coloured = _loaded(response._replace(own_load=response.own_load - response.wander))
    scaled = [whitener @ coloured, whitener * response.noise[:, None]]
    scaled = [each @ _adjoint(whitener) for each in scaled]
    splines = bands.splines[:, 1]
    weighted = splines.T * bands.lines
    mixed = jnp.block([[weighted @ _traces(group, each) for group in groups] for each in scaled])
    colours = jnp.block(
        [
            [weighted * jnp.sum(one * other.conj(), axis=(1, 2)).real @ splines for other in scaled]
            for one in scaled
        ]
    )
    unit, power = groups[1].a, bands.lines * jnp.abs(response.strength[:, 1, 0]) ** 2
    lacking = unit - whitener @ _left(response, bands) @ _adjoint(whitener) @ unit
    bending = 2 * jnp.einsum("b,bsi,bsj->ij", power, unit.conj(), lacking).real
    return jnp.block([[_gram(groups, bands.lines), mixed.T], [mixed, colours]]), bending
