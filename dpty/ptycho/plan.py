"""Turns the settings into a model, constraints, stages and a backend, and refuses settings that do not fit together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpty.engine.memory import Footprint
from dpty.errors import InputError
from dpty.ptycho.backends.support import Workload, backend_of_trials, choose_backend, unsupported
from dpty.ptycho.data.loading import Scan, footprint
from dpty.ptycho.initialise.given import Start
from dpty.ptycho.initialise.interface import InitOptions
from dpty.ptycho.initialise.orientation import Orientation
from dpty.ptycho.model.constraints import PURE_PHASE, Constraints
from dpty.ptycho.model.detector_noise import DetectorNoise
from dpty.ptycho.model.forward import ForwardModel
from dpty.ptycho.model.interaction import Interaction, Multislice, Thin
from dpty.ptycho.model.probes import embedded
from dpty.ptycho.solvers import METHODS
from dpty.ptycho.solvers.base import MethodOptions
from dpty.ptycho.solvers.splitting import state_arrays
from dpty.ptycho.solvers.stages import NOT_WITH_LIKELIHOOD, noise_of, option_that_needs_rpie, stages_of
from dpty.ptycho.tiles import Tile, default_tile_count
from dpty.settings import Settings
from dpty.settings.base import flag

OF_LIKELIHOOD = ("probe_variation", "limit_aperture", "smoothness_prior")  # options that no other method takes


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the settings decide about a run, before any frame is read."""

    model: ForwardModel  # with the amplitude loss, which defines the residual; a stage may solve with another
    noise: str | None  # as the setting --noise has it
    constraints: Constraints
    init: InitOptions
    stages: list[MethodOptions]
    backend: str
    tiles: int
    period: tuple[int, int] | None  # of a periodic object
    free_boundary: bool  # nothing is known of the object's edges
    boundary_value: float  # of the object in a bright-field boundary, which the solvers see as 1
    several_modes: bool  # were asked for
    keep_frames: bool  # even dead ones and outliers
    measure_resolution: bool

    @property
    def has_coarse_phase(self) -> bool:
        """Whether the frames' centres of mass can start and correct the object's phase."""
        return self.model.geometry.measures_angles and self.free_boundary

    @property
    def uses_likelihood(self) -> bool:
        return any(METHODS[stage.method].is_likelihood for stage in self.stages)

    def footprint(self, tile: Tile) -> Footprint:
        """Return the most memory that the tile needs in any stage."""
        states = max(state_arrays(stage) for stage in self.stages)
        return footprint(tile, self.init.modes, states, self.model.interaction.slices, self.uses_likelihood)


def make_plan(scan: Scan, settings: Settings, start: Start) -> Plan:
    """Return the plan of a run, or raise InputError."""
    stages = stages_of(settings)
    constraints = _constraints(scan, settings, start.probe)
    model = make_model(scan, settings)
    tiles = settings.tiles or default_tile_count(len(scan.position), scan.geometry.shape)
    if tiles > len(scan.position):
        raise InputError(f"{tiles} tiles are more than the {len(scan.position)} frames. Lower --tiles.")
    _check_methods(settings, stages, model)
    _check_start(scan, start)

    workloads = _workloads(model, stages, settings, start)
    asked = settings.backend or "auto"
    backend = choose_backend(asked, settings.device == "gpu", workloads)
    init = _init_options(scan, settings, start, stages[0], constraints, backend_of_trials(asked, workloads))
    methods = {stage.method for stage in stages}
    init = _with_terms_of_earlier_result(init, start, methods)
    init = _with_open_terms_limited(init, settings, methods)
    with_flux = [workload._replace(parameters=workload.parameters | {"flux"}) for workload in workloads]
    if backend == asked and unsupported(backend, with_flux):  # one that was not named may fall back
        init = init._replace(fit_flux=bool(init.fit_flux))
    return Plan(
        model=model,
        noise=settings.noise,
        constraints=constraints,
        init=init,
        stages=stages,
        backend=backend,
        tiles=tiles,
        period=settings.object_shape if settings.boundary == "periodic" else None,
        free_boundary=settings.boundary is None,
        boundary_value=settings.boundary_value or 1.0,
        several_modes=(settings.modes or 1) > 1,
        keep_frames=settings.keep_frames,
        measure_resolution=settings.resolution,
    )


def make_model(scan: Scan, settings: Settings) -> ForwardModel:
    """Return the scan's geometry together with the sample that the settings describe."""
    return ForwardModel(scan.geometry, _interaction(scan, settings))


def _interaction(scan: Scan, settings: Settings) -> Interaction:
    slices = settings.slices or 1
    if slices == 1 and not settings.thickness:
        return Thin()
    if slices == 1 or not settings.thickness or not scan.wavelength:
        raise InputError("A thick sample needs --slices of 2 or more, its --thickness, and a scan with a wavelength.")
    return Multislice(slices, settings.thickness, scan.geometry.shape, scan.geometry.pixel, scan.wavelength)


def _constraints(scan: Scan, settings: Settings, probe: np.ndarray | None) -> Constraints:
    """Return what is known beforehand. `probe` (mode, y, x) is the user's, and may be smaller than the frames."""
    if settings.refine_probe is False and probe is None and scan.probe is None:
        raise InputError("--no-refine-probe needs a known probe. Give it with --probe.")
    if (settings.boundary is None) != (settings.object_shape is None):
        raise InputError("--boundary and --object-shape go together. Give both, or neither.")
    bounds = settings.amplitude_bounds
    if bounds and (bounds[0] > bounds[1] or settings.phase_only):
        raise InputError("Give --amplitude-bounds as LOW,HIGH, and not together with --phase-only.")

    unknown_region = None
    if settings.boundary == "bright-field" and settings.object_shape:
        # The first window's first pixel lies half a window before the first position.
        first = np.round(np.array(scan.geometry.shape) // 2 - scan.position.min(0)).astype(int)
        unknown_region = np.array([first, first + settings.object_shape])
    return Constraints(
        fixed_probe=settings.refine_probe is False,
        support=_probe_support(scan.geometry.shape, settings, probe),
        flat_probe=settings.flat_probe,
        unknown_region=unknown_region,
        amplitude_bounds=PURE_PHASE if settings.phase_only else bounds,
        total_variation=settings.total_variation or 0.0,
    )


def _probe_support(window: tuple[int, int], settings: Settings, probe: np.ndarray | None) -> np.ndarray | None:
    size = settings.probe_size or (window if probe is None else probe.shape[1:])
    if np.any(np.greater(size, window)):
        raise InputError(f"The probe size {tuple(size)} exceeds that of the frames, {window}. Give a smaller one.")
    support = None if tuple(size) == window else embedded(np.ones(size, bool), window)
    if not settings.probe_support:
        return support
    y = (np.arange(window[0]) - window[0] // 2) / window[0]
    x = (np.arange(window[1]) - window[1] // 2) / window[1]
    disc = np.hypot(y[:, None], x) <= settings.probe_support / 2
    return disc if support is None else support & disc


def _check_methods(settings: Settings, stages: list[MethodOptions], model: ForwardModel) -> None:
    """Refuse what was asked for and no stage would do."""
    refining = ", ".join(name for name, method in METHODS.items() if method.refines)
    refines = [METHODS[stage.method].refines for stage in stages]
    if settings.refine_positions and (settings.boundary or not any(refines)):
        raise InputError(f"--refine-positions needs a free boundary, and a stage of {refining}. Try --stages.")
    asked = [name for name in ("fit_flux", "fit_background") if getattr(settings, name)]
    if asked and not any(refines):
        raise InputError(
            f"{flag(asked[0])} needs a stage of {refining}. Other methods use what such a stage has fitted: "
            "try --stages."
        )
    likelihood = [METHODS[stage.method].is_likelihood for stage in stages]
    imposed = [name for name in NOT_WITH_LIKELIHOOD if getattr(settings, name)]
    if imposed and any(likelihood):
        raise InputError(f"{flag(imposed[0])} does not go with maximum likelihood. Leave it out, or use --method rpie.")
    if settings.total_variation and not all(refines):
        raise InputError("--total-variation needs one of the methods rpie, epie, pie. Leave it out.")
    of_likelihood = [name for name in OF_LIKELIHOOD if getattr(settings, name)]
    of_sweeps = None if settings.method or settings.stages else option_that_needs_rpie(settings)
    if of_likelihood and of_sweeps:
        raise InputError(
            f"{flag(of_likelihood[0])} needs the method auto or ml, but {of_sweeps} makes rpie the default. "
            "Leave one of them out."
        )
    if settings.probe_variation and not any(likelihood):
        raise InputError("--probe-variation needs the method auto or ml. Leave it out, or use one of those.")
    is_thin = model.interaction.slices == 1
    if settings.smoothness_prior and not (likelihood[0] and settings.warm_up is not False and is_thin):
        raise InputError(
            "--smoothness-prior needs a thin sample, the warm-up, and the method auto or ml. Leave it out."
        )
    if settings.limit_aperture and not (likelihood[0] and model.geometry.measures_angles):
        raise InputError("--limit-aperture needs a far-field scan, and the method auto or ml. Leave it out.")
    has_coarse_phase = model.geometry.measures_angles and not settings.boundary
    if any(stage.coarse_correction for stage in stages) and not has_coarse_phase:
        raise InputError("--coarse-correction needs a far-field scan with a free boundary. Leave it out.")


def _check_start(scan: Scan, start: Start) -> None:
    if start.object is None:
        return
    layout = start.layout(scan.position, scan.geometry.shape, None, 0)
    needed = layout.corner.max(0) + layout.window
    if np.any(needed > layout.extent):
        raise InputError(
            f"The starting object, of shape {start.object.shape}, is too small for this scan, which covers "
            f"{needed[0]} x {needed[1]} pixels. Give an earlier result, which dpty can resample, or only its --probe."
        )


def _workloads(model: ForwardModel, stages: list[MethodOptions], settings: Settings, start: Start) -> list[Workload]:
    """Return what each stage will ask of the backend."""
    parameters = {"object", "probe", "position_offset", "outlier"}
    if settings.fit_flux or start.flux is not None:
        parameters.add("flux")
    if settings.fit_background or start.background is not None:
        parameters.add("background")
    if settings.probe_variation or start.probe_variation is not None:
        parameters |= {"probe_variation", "variation_weight"}
    workloads = []
    for stage in stages:
        stage_model = model.with_noise(noise_of(stage, settings.noise, DetectorNoise(1.0)))
        workloads.append(Workload(stage_model, METHODS[stage.method].algorithm, frozenset(parameters)))
    return workloads


def _init_options(
    scan: Scan, settings: Settings, start: Start, first_stage: MethodOptions, constraints: Constraints, backend: str
) -> InitOptions:
    """Return what the user asks of the start, with every term of the model that is not set left open."""
    probe = start.probe
    if probe is None and constraints.fixed_probe:
        probe = scan.probe
    warm_up = settings.warm_up is not False
    uses_pilot = warm_up and METHODS[first_stage.method].is_likelihood

    orientation = start.orientation
    is_stated = settings.orientation is not None or settings.turn is not None
    if orientation is None and (is_stated or not _data_may_decide(settings)):
        orientation = Orientation(settings.orientation or 0, settings.turn or 0.0)

    return InitOptions(
        probe=None if probe is None else embedded(probe, scan.geometry.shape),
        modes=settings.modes or (1 if probe is None else len(probe)),
        seed=settings.seed,
        warm_up=warm_up,
        constraints=constraints,
        orientation=orientation,
        find_rotation=(scan.electrons or uses_pilot) if settings.find_rotation is None else settings.find_rotation,
        refine_positions=settings.refine_positions,
        fit_flux=settings.fit_flux,
        fit_background=settings.fit_background,
        probe_variation=settings.probe_variation,
        phase_only=settings.phase_only,
        limit_aperture=settings.limit_aperture,
        smoothness_prior=settings.smoothness_prior,
        may_add_modes=settings.modes is None,
        uses_pilot=uses_pilot,
        backend=backend,
    )


def _data_may_decide(settings: Settings) -> bool:
    """Return whether the start runs trials at all, with an object that is free to follow their outcome."""
    return settings.warm_up is not False and not settings.boundary


def _with_terms_of_earlier_result(init: InitOptions, start: Start, methods: set[str]) -> InitOptions:
    """Return the options with each open term fitted if, and only if, the result that the run goes on from had it."""
    if start.object is None:
        return init
    if init.refine_positions is None:
        init = init._replace(refine_positions=start.refined)
    if init.fit_flux is None:
        init = init._replace(fit_flux=start.flux is not None)
    if not all(METHODS[method].is_likelihood for method in methods):
        return init
    if init.fit_background is None:
        init = init._replace(fit_background=start.background is not None)
    if init.probe_variation is None:
        init = init._replace(probe_variation=0 if start.probe_variation is None else len(start.probe_variation))
    return init


def _with_open_terms_limited(init: InitOptions, settings: Settings, methods: set[str]) -> InitOptions:
    """Return the options with each open term switched off, unless the method may add it unasked.

    On a thin sample auto may add any term. rpie may add positions and fluxes. All other methods add none.
    """
    may_decide = _data_may_decide(settings)
    if may_decide and methods == {"auto"} and (settings.slices or 1) == 1:
        return init
    init = init._replace(
        fit_background=bool(init.fit_background),
        probe_variation=init.probe_variation or 0,
        phase_only=bool(init.phase_only),
        limit_aperture=bool(init.limit_aperture),
        smoothness_prior=bool(init.smoothness_prior),
        may_add_modes=False,
    )
    if may_decide and methods == {"rpie"}:
        return init
    return init._replace(refine_positions=bool(init.refine_positions), fit_flux=bool(init.fit_flux))
