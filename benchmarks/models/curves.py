"""Nonlinear least squares, in the units that the instrument reports."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.models.model import Draw, Model


def impedance(p: Array, omega: Array, real: Array, imaginary: Array) -> Array:
    """The relative misfit of a resistor and a capacitor in parallel, in ohms and farads."""
    ratio = 1 / (1 / p[0] + 1j * omega * p[1]) / (real + 1j * imaginary)
    return jnp.sum((ratio.real - 1) ** 2 + ratio.imag**2)


def circuit(rng: np.random.Generator) -> Draw:
    """From 100 Ω to 10 MΩ and from 1 pF to 1 µF, measured to 1% around the corner frequency."""
    ohms, farads = 10 ** rng.uniform(2, 7), 10 ** rng.uniform(-12, -6)
    omega = np.geomspace(0.1, 10, 20) / (ohms * farads)
    z = (1 + 0.01 * (rng.normal(size=20) + 1j * rng.normal(size=20))) / (1 / ohms + 1j * omega * farads)
    return np.array([2 * ohms, farads / 2]), (omega, z.real, z.imag)


def spectral_line(p: Array, nanometres: Array, counts: Array) -> Array:
    height, centre, width, background = p
    expected = background + height * jnp.exp(-0.5 * ((nanometres - centre) / width) ** 2)
    return jnp.sum((expected - counts) ** 2 / counts)


def hydrogen_alpha(rng: np.random.Generator) -> Draw:
    """The line's centre is 13,000 widths from zero."""
    nanometres = np.linspace(656, 656.6, 101)
    counts = rng.poisson(200 + 3000 * np.exp(-0.5 * ((nanometres - 656.28) / 0.05) ** 2)).astype(float)
    return np.array([np.ptp(counts), nanometres[counts.argmax()], 0.1, counts.min()]), (nanometres, counts)


def michaelis_menten(p: Array, substrate: Array, rate: Array) -> Array:
    return jnp.sum((p[0] * substrate / (p[1] + substrate) - rate) ** 2)


def unsaturated_assay(rng: np.random.Generator) -> Draw:
    """In mol/l and mol/l/s, far below saturation. Where noise bends the data upwards, both unknowns grow for ever."""
    substrate = np.linspace(1e-5, 1e-4, 10)
    rate = 5e-6 * substrate / (2e-3 + substrate) * rng.normal(1, 0.05, 10)
    return np.array([rate.max(), np.median(substrate)]), (substrate, rate)


def two_decays(p: Array, seconds: Array, volts: Array) -> Array:
    return jnp.mean((p[0] * jnp.exp(-seconds / p[1]) + p[2] * jnp.exp(-seconds / p[3]) - volts) ** 2)


def exact_decays(rng: np.random.Generator) -> Draw:
    """Data without noise, as in a user's first test of a fit. The minimum is 0."""
    seconds, truth = np.linspace(0, 0.05, 60), np.array([3, 2e-3, 1, 15e-3]) * rng.lognormal(0, 0.2, 4)
    volts = truth[0] * np.exp(-seconds / truth[1]) + truth[2] * np.exp(-seconds / truth[3])
    return np.array([1, 1e-3, 1, 1e-2]), (seconds, volts)


MODELS = {
    "impedance": Model(impedance, circuit),
    "spectral-line": Model(spectral_line, hydrogen_alpha),
    "michaelis-menten": Model(michaelis_menten, unsaturated_assay),
    "two-decays": Model(two_decays, exact_decays, vanishes=True),
}
