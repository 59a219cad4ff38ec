"""Chooses the model by evidence: a term is switched on only if the pilot then predicts its held-out pixels better.

While the misfit exceeds the noise, every term that the user has left open is tried, and the best one is kept. Then, if
the data leave the image uncertain, the constraints are tried, which take unknowns away: a pure phase against noise, and
the lens's aperture against the grid of an exact raster. Against noise the aperture does more harm than good, since the
object must then account for every stray count in the dark field.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft, ndimage

from dpty.engine.runners import Runner
from dpty.ptycho.initialise.interface import Choice, InitOptions, first_background
from dpty.ptycho.initialise.model_trials import Standing, try_each
from dpty.ptycho.initialise.pilot import Effort, Gain, Pilot, PilotFit, gain_over
from dpty.ptycho.model import probes
from dpty.ptycho.model.constraints import PURE_PHASE
from dpty.ptycho.model.parameters import Parameters
from dpty.ptycho.solvers.auto import SHAKING_EPOCHS, STALL_MISFIT, STALL_UNEVENNESS
from dpty.ptycho.solvers.raster import find_lattice

# A misfit below this many times the noise's leaves nothing worth modelling. A right model gives 0.8 to 1.05.
NOISE_MISFIT = 1.1
# Added terms follow some of the noise, so after them a real flaw can hide in a lower misfit. Below this, none can.
FITTED_MISFIT = 0.95
# A term must lower the held-out loss by this share, and by this many standard errors. One that gains less changes the
# image by less than the noise does, and still costs time in every epoch.
LEAST_GAIN = 0.015
LEAST_SIGMA = 4.0
LEAST_PROMISE = LEAST_GAIN / 2  # a term that gains less gets neither a longer trial nor another one
CLEAR_GAIN = 2 * LEAST_GAIN  # a term that gains more in a short trial, and has no rival, needs no longer one
# More modes nearly always gain a little, by blurring whatever else is amiss, and they are slow. So they must gain more,
# unless the misfit shows that nothing else is amiss.
FURTHER_MODE_GAIN = 0.05
# A constraint may raise the held-out loss by this many standard errors at most. A false one raises it by many more.
MOST_CONSTRAINT_SIGMA = 1.0
MOST_SUM_VARIANCE = 1.5  # times that of shot noise, which a sample of 128 frames overestimates by 1.4 at most

# New modes and far-off positions need the sweeps' large steps. A term that the frames call for has over half of its
# gain after the short trial, and the long one goes on from there.
SHORT_TRIAL = Effort(sweeps=4, epochs=3)
LONG_TRIAL = Effort(sweeps=6, epochs=9)
AFTER_SHORT_TRIAL = Effort(epochs=8)  # takes the noise of the sweeps out of a fit that gets no long trial
CONTENDING = 0.4  # of the best gain in the short trials. Even a background, which is slow, does not overtake from less
REFIT = Effort(sweeps=8, epochs=12)  # of a fit that may be unfinished
CONSTRAINT_TRIAL = Effort(epochs=25)  # a constraint first spoils the fit, which takes longer to recover
# After a term is chosen, or the next would be credited with what this one has still to gain.
SETTLING = Effort(epochs=15)
SHAKING = SETTLING._replace(sweeps=SHAKING_EPOCHS)  # for a fit that has stalled
REFIT_GAIN = 0.85  # a refit that has cut the misfit to less than this share of itself is repeated
MOST_REFITS = 4
MODES_AT_ONCE = 2  # a beam is incoherent along two axes
# The least and the most power of a new mode, over the first one's. A weaker one would not grow to its right power in
# a trial, and a misfit that suggests a stronger one has other causes.
NEW_MODE_POWERS = (0.06, 0.15)
MOST_MODES = 7  # each costs as much time as the first
VARIATION_COMPONENTS = 3  # two tilts and the focus
APERTURE_LEVEL = 0.1  # of the pupil's typical intensity: below any part of a lens, and above the probe's noise
MOST_APERTURE_AREA = 0.5  # of the detector. A larger aperture constrains too little to be worth a trial

Change = Callable[[PilotFit], PilotFit]


def choose_terms(
    pilot: Pilot, fit: PilotFit, options: InitOptions, runner: Runner
) -> tuple[Pilot, PilotFit, list[Choice]]:
    """Return the pilot with its final estimate of the noise, its fit with the terms that help, and the reasons."""
    open_terms = _open_terms(options, pilot)
    if not open_terms or pilot.misfit(fit) <= NOISE_MISFIT:
        return pilot, fit, []
    pilot, fit = _converged(pilot, fit)
    if pilot.misfit(fit) <= NOISE_MISFIT:
        return pilot, fit, []

    choices: dict[str, Choice] = {}
    while trying := _worth_trying(open_terms, pilot.misfit(fit)):
        misfit = pilot.misfit(fit)
        control, fits, gains = _tried_terms(pilot, fit, trying, runner)
        helpful = [name for name in fits if _helps(name, gains[name], fit, misfit)]
        best = max(helpful, key=lambda name: gains[name].share, default=None)
        for name, gain in gains.items():
            if name not in choices or not choices[name].used:
                choices[name] = _chosen(name, gain, misfit) if name == best else _judged(name, gain, used=False)
        waiting = [name for name in open_terms if name not in trying]
        if best is None:
            fit = control
            open_terms = {name: open_terms[name] for name in waiting}
            continue

        stays_open = False
        if best == "modes":
            fit, has_room = _without_idle_modes(pilot, fits[best])
            # Each addition of modes gains less than half as much as the last.
            stays_open = has_room and gains[best].share > 2 * FURTHER_MODE_GAIN
        else:
            fit = pilot.refit(fits[best], SETTLING)
        pilot = pilot.with_noise_of(fit)
        # The worst flaw hides the others. So near the noise a term that showed any promise is tried again, and far
        # from it every term is.
        is_far = pilot.misfit(fit) > NOISE_MISFIT
        promising = [name for name, gain in gains.items() if is_far or gain.share > LEAST_PROMISE]
        open_terms = {name: open_terms[name] for name in (*promising, *waiting) if name != best or stays_open}
    return pilot, fit, list(choices.values())


def choose_constraints(
    pilot: Pilot, fit: PilotFit, options: InitOptions, frame_sums: np.ndarray, runner: Runner
) -> tuple[PilotFit, list[Choice]]:
    """Return the fit with the constraints that the user asked for and that the data allow, and the reasons."""
    on_lattice = not fit.fitting.positions and find_lattice(pilot.position) is not None
    aperture = aperture_of(fit.parameters.probe) if pilot.training.model.geometry.measures_angles else None
    changes: dict[str, Change] = {}
    if aperture is not None and options.limit_aperture:
        fit = _with_aperture(aperture, fit)
    elif aperture is not None and options.limit_aperture is None and on_lattice and not fit.constraints.smoothness:
        changes["aperture"] = partial(_with_aperture, aperture)
    # What absorbs may lie outside the pilot, and it shows in how the frames' sums vary.
    may_be_pure_phase = frame_sums.var() < MOST_SUM_VARIANCE * pilot.noise.gain * frame_sums.mean()
    if options.phase_only is None and pilot.is_noisy and may_be_pure_phase:
        changes["pure phase"] = _with_pure_phase
    if not changes:
        return fit, []

    changed = {name: change(fit) for name, change in changes.items()}
    control, fits, gains = try_each(pilot, fit, changed, CONSTRAINT_TRIAL, runner)
    choices = []
    fit = control
    for name, change in changes.items():
        is_allowed = gains[name].sigma > -MOST_CONSTRAINT_SIGMA
        if is_allowed:
            fit = fits[name] if fit is control else change(fit)
        choices.append(_judged(name, gains[name], used=is_allowed))
    return fit, choices


def _tried_terms(pilot: Pilot, fit: PilotFit, terms: dict[str, Change], runner: Runner) -> Standing:
    """Give every term a short trial, and the contenders a long one unless one has won already. Only they keep a fit."""
    short = try_each(pilot, fit, {name: add(fit) for name, add in terms.items()}, SHORT_TRIAL, runner)
    best_share = max(gain.share for gain in short.gains.values())
    least_share = max(CONTENDING * best_share, LEAST_PROMISE)
    contenders = {name: short.fits[name] for name, gain in short.gains.items() if gain.share > least_share}
    if not contenders:
        return Standing(fit, {}, short.gains)
    first, *rivals = contenders
    if not rivals and best_share > CLEAR_GAIN and _helps(first, short.gains[first], fit, pilot.misfit(fit)):
        return Standing(fit, {first: pilot.refit(contenders[first], AFTER_SHORT_TRIAL)}, short.gains)
    long = try_each(pilot, short.control, contenders, LONG_TRIAL, runner)
    return long._replace(gains=short.gains | long.gains)


def _worth_trying(open_terms: dict[str, Change], misfit: float) -> dict[str, Change]:
    """Return the terms for the next round of trials, which are none if the choice is complete."""
    if misfit > NOISE_MISFIT:
        return open_terms
    # Near the noise, the modes that are still lacking are the likeliest cause, and they make all other trials slow.
    if "modes" in open_terms:
        return {"modes": open_terms["modes"]}
    return open_terms if misfit > FITTED_MISFIT else {}


def _helps(term: str, gain: Gain, fit: PilotFit, misfit: float) -> bool:
    """Return whether adding the term to `fit`, which has this `misfit`, has gained enough to be worth its time."""
    has_modes = len(fit.parameters.probe) > 1
    if term == "modes" and has_modes and misfit > NOISE_MISFIT and gain.share < FURTHER_MODE_GAIN:
        return False
    return gain.share > LEAST_GAIN and gain.sigma > LEAST_SIGMA


def _converged(pilot: Pilot, fit: PilotFit) -> tuple[Pilot, PilotFit]:
    """Go on with the same model until that stops helping, or until the fit has reached the noise.

    Any term would explain a part of what an unfinished or stalled fit leaves, and then keep it from ever getting on.
    """
    for _ in range(MOST_REFITS):
        earlier = fit
        has_stalled = pilot.misfit(fit) > STALL_MISFIT and fit.unevenness > STALL_UNEVENNESS
        fit = pilot.refit(fit, SHAKING if has_stalled else REFIT)
        pilot = pilot.with_noise_of(fit)
        misfit = pilot.misfit(fit)
        if misfit <= NOISE_MISFIT or misfit > REFIT_GAIN * pilot.misfit(earlier):
            break
    return pilot, fit


def _open_terms(options: InitOptions, pilot: Pilot) -> dict[str, Change]:
    """Return, by name, the function that adds each term which the user has left to the data."""
    terms: dict[str, Change] = {}
    if options.fit_flux is None:
        terms["flux"] = partial(_fitting, flux=True)
    if options.refine_positions is None:
        terms["positions"] = partial(_fitting, positions=True)
    if options.fit_background is None:
        terms["background"] = partial(_with_background, first_background(pilot.mean_frame))
    if options.probe_variation is None:
        terms["probe variation"] = partial(_fitting, variation=VARIATION_COMPONENTS)
    if options.may_add_modes:
        terms["modes"] = partial(_with_more_modes, pilot)
    return terms


def _fitting(fit: PilotFit, **terms: int) -> PilotFit:
    return fit._replace(fitting=fit.fitting._replace(**terms))  # type: ignore[arg-type]


def _with_background(background: np.ndarray, fit: PilotFit) -> PilotFit:
    parameters = Parameters(fit.parameters.shared.with_background(background), fit.parameters.tile)
    return _fitting(fit._replace(parameters=parameters), background=True)


def _with_more_modes(pilot: Pilot, fit: PilotFit) -> PilotFit:
    """Return the fit with new modes that are about as strong as its misfit suggests, since weak ones grow slowly."""
    unexplained = max(pilot.misfit(fit) - 1, 0) / max(pilot.blank_misfit - 1, 1)
    # Incoherent light of some share takes that share off the frames' contrast, and the misfit goes with its square.
    share = float(np.clip(np.sqrt(unexplained) / MODES_AT_ONCE, *NEW_MODE_POWERS))
    probe = fit.parameters.probe
    more = probes.with_modes(probe, len(probe) + MODES_AT_ONCE, share)
    power = float(probes.brightness(probe).sum())
    return fit._replace(parameters=fit.parameters.with_probe(probes.with_power(more, power)))


def _without_idle_modes(pilot: Pilot, fit: PilotFit) -> tuple[PilotFit, bool]:
    """Return the fit without its weakest mode if that adds nothing, and whether more modes might help."""
    if fit.fitting.variation:  # the modes cannot be sorted, since the variation belongs to the first
        return fit, len(fit.parameters.probe) + MODES_AT_ONCE <= MOST_MODES
    probe = probes.orthogonal(fit.parameters.probe)
    fewer = probes.with_power(probe[:-1], float(probes.brightness(probe).sum()))
    reduced = fit._replace(parameters=fit.parameters.with_probe(fewer))
    gain = gain_over(pilot.held_out_losses(fit), pilot.held_out_losses(reduced))
    if gain.share < LEAST_GAIN:
        return reduced, False
    return fit, len(probe) + MODES_AT_ONCE <= MOST_MODES


def aperture_of(probe: np.ndarray) -> np.ndarray | None:
    """Return where (ky, kx) the probe's spectrum is bright, in FFT order, or None if that is much of the detector."""
    spectrum = probes.angular_spectrum(probe)
    typical = np.vdot(spectrum, spectrum) / spectrum.sum()
    inside = ndimage.binary_fill_holes(ndimage.binary_dilation(spectrum > APERTURE_LEVEL * typical, np.ones((3, 3))))
    return fft.ifftshift(inside) if inside.mean() <= MOST_APERTURE_AREA else None


def _with_aperture(aperture: np.ndarray, fit: PilotFit) -> PilotFit:
    return fit._replace(constraints=replace(fit.constraints, aperture=aperture))


def _with_pure_phase(fit: PilotFit) -> PilotFit:
    """Return the fit with the object's mean amplitude moved into the probe, and its amplitude held at 1 from now on."""
    obj = fit.parameters.object
    rows, columns = obj.shape
    amplitude = float(np.abs(obj[rows // 3 : -rows // 3, columns // 3 : -columns // 3]).mean())
    parameters = Parameters(fit.parameters.shared.with_illumination_times(amplitude), fit.parameters.tile)
    return fit._replace(parameters=parameters, constraints=replace(fit.constraints, amplitude_bounds=PURE_PHASE))


def _chosen(term: str, gain: Gain, misfit: float) -> Choice:
    change = f"{-gain.share:+.1%}"
    reason = f"The misfit was {misfit:.3g} times the noise's, and this changed it by {change} on held-out pixels."
    return Choice(term, True, reason)


def _judged(term: str, gain: Gain, used: bool) -> Choice:
    return Choice(term, used, f"It changed the misfit of held-out pixels by {-gain.share:+.1%}.")
