"""How the default method starts. It works on the `pilot`, a patch of the scan with some pixels held out.

1. The candidates are the user's probe, or else the file's and one made from the frames, each with the orientations
   that `from_data` finds. Each is fitted, and the one that best predicts the held-out pixels wins.
2. If the winner leaves much unexplained, the search of `by_trials` proposes a rival.
3. Where a near-field beam fills the window, the `frame_edges` that cannot be modelled are masked.
4. `model_choice` adds the terms, such as positions or modes, and then the constraints, that the data support.

`solvers.auto` then solves the whole scan, from the probe and with the model that were chosen here.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from dpty.engine.runners import Runner
from dpty.errors import Notice, warn
from dpty.ptycho.data.loading import Scan
from dpty.ptycho.initialise import model_choice, rotation
from dpty.ptycho.initialise.by_trials.search import WIDER, search_start
from dpty.ptycho.initialise.candidate import FROM_SEARCH, Candidate, known_probes, tidied
from dpty.ptycho.initialise.frame_edges import distance_from_edge, rim_width
from dpty.ptycho.initialise.from_data.estimate import estimate_geometry
from dpty.ptycho.initialise.from_data.pupil import first_probe
from dpty.ptycho.initialise.interface import SMOOTHNESS_PRIOR, Choice, InitOptions, Setup, setup_as_asked
from dpty.ptycho.initialise.model_choice import LEAST_SIGMA, NOISE_MISFIT
from dpty.ptycho.initialise.orientation import Orientation
from dpty.ptycho.initialise.pilot import (
    FIRST_EPOCHS,
    FURTHER_EPOCHS,
    FURTHER_NOISY_EPOCHS,
    Effort,
    Pilot,
    PilotFit,
    gain_over,
)
from dpty.ptycho.initialise.survey import Survey
from dpty.ptycho.model import probes
from dpty.ptycho.model.parameters import SharedParameters
from dpty.ptycho.tiles import POSITION_MARGIN

# A start that leaves less than this share of the frames' variation unexplained is right, whatever else is amiss.
SOLVED_SHARE = 0.1
# No model that leaves this much is right. Measured scans leave under half of it, and a wrong geometry about 0.25.
HOPELESS_SHARE = 0.15
# A later start replaces an earlier one only if it lowers the held-out loss by this share too, since the earlier ones
# are what the user and the file say. At a low dose the loss is nearly all noise, so the share is of what exceeds that.
START_MARGIN = 0.15
LEAST_BEYOND_NOISE = 0.04  # of the loss. Two fits from equally good starts differ by the margin times this

# If a smaller share of the readings is negative, they are bad pixels, or lift the dark field by too little to matter.
CLIPPED_SHARE = 0.02
# An even floor under the frames is read off the darkest pixels of the smoothed mean frame. A sample's own scattering
# leaves less than FLOOR_SHARE of the counts in it.
FLOOR_WIDTH = 7  # pixels
FLOOR_QUANTILE = 0.1
FLOOR_SHARE = 0.01

FROM_DATA = "the frames"


def choose_setup(scan: Scan, survey: Survey, options: InitOptions, runner: Runner) -> Setup:
    """Return the probe, the orientation and the model with which the whole scan is solved."""
    pilot = Pilot.load(scan, survey, options)
    background = _evident_background(pilot, survey) if options.fit_background is None else None
    if background:
        options = options._replace(fit_background=True)

    pilot, fit = _best_start(pilot, scan, survey, options, runner)
    rim = rim_width(pilot.measured, pilot.modelled(fit), pilot.noise.floor, scan.geometry) if fit.loss < np.inf else 0
    if rim:
        mask = survey.detector.mask & (distance_from_edge(scan.geometry.shape) >= rim)
        survey = survey._replace(detector=replace(survey.detector, mask=mask))
        pilot = Pilot.load(scan, survey, options)
        fit = _fitted(pilot, survey, options, fit.start)
        pilot = pilot.with_noise_of(fit)
    plain_fit = pilot.with_suitable_prior(fit)
    pilot, fit, terms = model_choice.choose_terms(pilot, plain_fit, options, runner)
    fit, constraints = model_choice.choose_constraints(pilot, fit, options, survey.frame_sums, runner)
    if fit is not plain_fit:
        fit = pilot.with_suitable_prior(fit)
    if scan.geometry.measures_angles and not _explains(pilot, fit, HOPELESS_SHARE):
        message = (
            "No far-field model explains the frames, so the image may be wrong. "
            "Check the geometry, the unit of the positions, and whether this is a --near-field scan."
        )
        warn(Notice("frames-unexplained", message))

    source = fit.start.source
    choices = [Choice("start", True, f"The first probe came from {source}.")]
    if scan.probe is not None and options.probe is None and source in (FROM_DATA, FROM_SEARCH):
        choices.append(Choice("file's probe", False, f"A probe from {source} fitted the frames clearly better."))
    if rim:
        reason = f"The beam fills the window, so the outermost {rim} pixels of the frames cannot be modelled."
        choices.append(Choice("masked edges", True, f"{reason} They were masked."))
    if background:
        choices.append(Choice("background", True, background))
    if fit.constraints.smoothness and options.smoothness_prior is None:
        reason = f"The frames vary by only {pilot.blank_misfit:.2g} times their noise, so the finest detail is damped."
        constraints.append(Choice(SMOOTHNESS_PRIOR, True, reason))
    probe = tidied(fit.parameters.probe, scan.geometry, options)
    return Setup(
        parameters=SharedParameters(probe, fit.parameters.shared.background),
        orientation=fit.start.orientation,
        fitting=fit.fitting,
        constraints=replace(
            options.constraints,
            aperture=fit.constraints.aperture,
            smoothness=fit.constraints.smoothness,
            amplitude_bounds=fit.constraints.amplitude_bounds or options.constraints.amplitude_bounds,
        ),
        noise=pilot.noise,
        mask=survey.detector.mask,
        pilot_residual=fit.residual,
        mostly_noise=pilot.is_mostly_noise,
        choices=(*choices, *terms, *constraints),
        object=_whole_object(pilot, fit, scan) if np.array_equal(probe, fit.parameters.probe) else None,
    )


def _best_start(
    pilot: Pilot, scan: Scan, survey: Survey, options: InitOptions, runner: Runner
) -> tuple[Pilot, PilotFit]:
    """Return the pilot with a better estimate of the noise, and its fit from the best probe and orientation."""
    starts, is_sure = _starts(scan, survey, options)
    fits = runner.map("pilot", partial(_fitted, pilot, survey, options), starts)
    pilot = pilot.with_noise_of(fits[0])
    fit = _best(pilot, fits)
    if not is_sure and not _explains(pilot, fit, SOLVED_SHARE):
        searched = search_start(scan, survey, options._replace(find_rotation=False), runner)
        rival = _fitted(pilot, survey, options, searched)
        is_narrower = WIDER * probes.rms_radius(rival.parameters.probe) < probes.rms_radius(fit.parameters.probe)
        # Narrow beams hardly overlap, and so fit any frames a little. That is no evidence unless they fit them well.
        if not is_narrower or _explains(pilot, rival, SOLVED_SHARE):
            fit = _best(pilot, [fit, rival])
    if fit is not fits[0]:
        pilot = pilot.with_noise_of(fit)
    if options.orientation is not None or not options.find_rotation:
        return pilot, fit
    is_turned = bool(fit.start.orientation.angle)
    if is_sure and is_turned:
        return pilot, rotation.refined_by_trials(pilot, fit, runner)
    # An electron microscope can scan at any angle, so one that is only near a right angle is no rarity there.
    if not is_sure and (is_turned or scan.electrons) and scan.geometry.measures_angles:
        return pilot, rotation.refined_by_residuals(pilot, fit, scan)
    return pilot, fit


def _evident_background(pilot: Pilot, survey: Survey) -> str | None:
    """Return why the frames need a background, in the two cases in which the misfit would not show it."""
    negative = float((pilot.measured < 0).mean())
    if negative > CLIPPED_SHARE:
        return (
            f"Read noise makes {negative:.0%} of the readings negative. They count as 0, which lifts the dark pixels."
        )
    # Where the frames are mostly noise, a rough object passes for a background, and fits just as well.
    mean_frame = survey.mean_frame
    floor = float(np.quantile(ndimage.uniform_filter(mean_frame, FLOOR_WIDTH), FLOOR_QUANTILE) / mean_frame.mean())
    if pilot.training.model.geometry.measures_angles and floor > FLOOR_SHARE and pilot.is_noisy:
        return f"The dose is low, and {floor:.0%} of the counts lie evenly over the whole detector."
    return None


def _starts(scan: Scan, survey: Survey, options: InitOptions) -> tuple[list[Candidate], bool]:
    """Return the starts to try, the most trusted first, and whether the frames leave no doubt that one is right."""
    geometry, stated = scan.geometry, options.orientation
    from_data = [Candidate(stated or Orientation(), geometry.first_probe(survey.mean_frame), FROM_DATA)]
    is_sure = False
    if geometry.measures_angles:
        detector = survey.detector
        estimate = estimate_geometry(
            lambda frames: detector.intensities(scan.frames(frames)()),
            (stated or Orientation()).applied(scan.position, geometry.pixel),
            survey.mean_frame,
            detector.mask,
            geometry.pixel,
            keep_orientation=stated is not None,
        )
        is_sure = estimate.is_sure
        from_data = [
            Candidate(
                stated or _allowed(one.orientation, options),
                first_probe(survey.mean_frame, detector.mask, one.curvature),
                FROM_DATA,
            )
            for one in estimate.hypotheses
        ]

    orientations = [start.orientation for start in from_data]
    if stated is None and geometry.has_twin:
        # A known probe tells the twins apart, which a probe from the frames cannot.
        orientations += [orientation.twin for orientation in orientations]
    known = [
        Candidate(orientation, probe, source)
        for source, probe in known_probes(scan, survey, options).items()
        for orientation in orientations
    ]
    return (known if options.probe is not None else known + from_data), is_sure


def _allowed(orientation: Orientation, options: InitOptions) -> Orientation:
    """Return the orientation, or the nearest swap and flips if the user has ruled out a rotation."""
    if options.find_rotation:
        return orientation
    axes = np.eye(2)
    wanted = orientation.applied(axes, np.ones(2))
    return min(map(Orientation, range(8)), key=lambda one: float(np.abs(one.applied(axes, np.ones(2)) - wanted).sum()))


def _fitted(pilot: Pilot, survey: Survey, options: InitOptions, start: Candidate) -> PilotFit:
    """Return the pilot's fit from one start, with the terms that the user has asked for."""
    start = start._replace(probe=probes.with_modes(start.probe, options.modes))
    asked = setup_as_asked(start.probe, start.orientation, survey, options)
    fit = pilot.first_fit(start, asked.parameters.background, asked.fitting, FIRST_EPOCHS)
    judge = pilot.with_noise_of(fit)
    # Unless the readings are known to be counts, the errors of an unfinished fit may have passed for noise.
    if pilot.is_noisy or not judge.noise.counts or judge.misfit(fit) > NOISE_MISFIT:
        epochs = FURTHER_NOISY_EPOCHS if pilot.is_mostly_noise else FURTHER_EPOCHS
        fit = pilot.refit(pilot.with_suitable_prior(fit), Effort(epochs=epochs))
    return fit


def _best(pilot: Pilot, fits: list[PilotFit]) -> PilotFit:
    """Return the first of the fits, unless a later one predicts the held-out pixels clearly better."""
    best, *rivals = fits
    if not rivals:
        return best
    losses = pilot.held_out_losses(best)
    for rival in rivals:
        rival_losses = pilot.held_out_losses(rival)
        gain = gain_over(rival_losses, losses)
        beyond_noise = max(1 - 1 / pilot.misfit(best), LEAST_BEYOND_NOISE)
        if gain.sigma > LEAST_SIGMA and gain.share > START_MARGIN * beyond_noise:
            best, losses = rival, rival_losses
    return best


def _whole_object(pilot: Pilot, fit: PilotFit, scan: Scan) -> np.ndarray | None:
    """Return the fit's object if the run on the whole scan would only repeat its epochs, and otherwise None."""
    if len(pilot.frames) < len(scan.position) or not pilot.is_mostly_noise or any(fit.fitting):
        return None
    return fit.parameters.object[POSITION_MARGIN:-POSITION_MARGIN, POSITION_MARGIN:-POSITION_MARGIN]


def _explains(pilot: Pilot, fit: PilotFit, share: float) -> bool:
    """Return whether the fit has reached the noise, or leaves less than this `share` of the frames' variation."""
    misfit = pilot.misfit(fit)
    return misfit <= NOISE_MISFIT or misfit - 1 < share * (pilot.blank_misfit - 1)
