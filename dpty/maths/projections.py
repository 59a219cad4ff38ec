"""What a method does in the plane of the measurement, given the modelled field v and the amplitudes b.

Every rule returns a correction d. The adjoint of d is minus the gradient for amplitude flow, and its
pseudo-inverse is the change of the estimate for the projection methods.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

from array_api_compat import array_namespace

from dpty.errors import InputError

Array = Any  # of any array namespace
TINY = 1e-15  # its square is still a normal float32


class Step(IntEnum):
    AMPLITUDE = 0  # d = sqrt(b^2 + eps) v / sqrt(|v|^2 + eps) - v; the parameter is eps; no state
    GAUSSIAN = 1  # Douglas-Rachford splitting; the parameter is rho
    POISSON = 2
    RAAR = 3  # the parameter is beta
    RECALL = 4  # d = u - v: projects the state again after the operator has changed
    TANGENT = 5  # d = w Re(conj(w) v), w = sgn(u): the linearised step, for the spectral gap


class Rule(NamedTuple):
    step: Step = Step.AMPLITUDE
    parameter: float = 0.0


def modulus(field: Array) -> Array:
    """The amplitude (...) that a detector sees of incoherent modes (mode, ...)."""
    xp = array_namespace(field)
    return xp.sqrt(xp.sum(xp.abs(field) ** 2, axis=0))


def proximal_modulus(current: Array, measured: Array, rule: Rule) -> Array:
    """The r that minimises loss(r) + rho/2 (r - current)^2, for the Gaussian or the Poisson loss."""
    rho = rule.parameter
    if rule.step == Step.POISSON:
        return (rho * current + ((rho * current) ** 2 + 8 * (2 + rho) * measured**2) ** 0.5) / (2 * (2 + rho))
    return (measured + rho * current) / (1 + rho)


def correction(field: Array, measured: Array, rule: Rule, state: Array | None = None) -> tuple[Array, Array | None]:
    """The correction and the new state, both shaped like `field` (mode, ...).

    Negative values in `measured` (...) mark pixels that constrain nothing. A state of None starts from `field`.
    """
    xp = array_namespace(field)
    usable = measured >= 0
    if rule.step == Step.AMPLITUDE:
        eps = rule.parameter
        ratio = xp.sqrt(measured**2 + eps) / xp.sqrt(modulus(field) ** 2 + (eps + TINY**2))
        return field * xp.where(usable, ratio - 1, 0), None

    def pulled(wave: Array, towards: Rule) -> Array:
        wave = wave + TINY  # so that sgn(0) = 1
        size = modulus(wave)
        return wave * xp.where(usable, proximal_modulus(size, measured, towards) / size, 1)

    state = field if state is None else state
    if rule.step == Step.TANGENT:
        return state * (xp.sum(xp.real(xp.conj(state) * field), axis=0) / (modulus(state) ** 2 + TINY**2)), state
    if rule.step == Step.RAAR:
        # The field is the projection of the last reflection, 2 PY u - u, and the next reflection is sent back.
        beta, exact = rule.parameter, Rule(Step.GAUSSIAN, 0.0)
        state = beta * (state + field) + (1 - 2 * beta) * pulled(state, exact)
        return 2 * pulled(state, exact) - state - field, state
    if rule.step != Step.RECALL:
        state = state - field + pulled(2 * field - state, rule)
    return state - field, state


PROJECTION_METHODS = ("drs", "poisson-drs", "apr", "aar", "raar", "ap")


def projection_rule(method: str, rho: float | None = None, beta: float | None = None) -> Rule:
    """The rule of one of PROJECTION_METHODS. With each, the estimate moves by the pseudo-inverse of the correction."""
    if rho is not None and method not in ("drs", "poisson-drs"):
        raise InputError(f"--rho applies to drs and poisson-drs, not to {method}. Leave it out.")
    if beta is not None and (method != "raar" or beta > 1):
        raise InputError("--beta applies to raar, where it must be at most 1. Correct it, or leave it out.")
    rho = 1.0 if rho is None else rho
    return {
        "drs": Rule(Step.GAUSSIAN, rho),
        "poisson-drs": Rule(Step.POISSON, rho),
        "apr": Rule(Step.GAUSSIAN, 1.0),
        "aar": Rule(Step.GAUSSIAN, 0.0),
        "raar": Rule(Step.RAAR, beta or 0.9),
        "ap": Rule(),
    }[method]
