"""What every backend takes and returns. No backend changes its inputs."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from dpty.maths.projections import Array
from dpty.ptycho.model.forward import ForwardModel, Placement
from dpty.ptycho.model.geometry import Geometry
from dpty.ptycho.model.parameters import Parameters

UNUSABLE = -1.0  # the amplitude that marks a pixel as not measured


class Frames(NamedTuple):
    """The measured frames of a tile."""

    amplitude: Array  # (frame, ...) from the backend's own `pack`
    placement: Placement  # as the scan states it; backends add the parameters' offsets


class PIESteps(NamedTuple):
    """The step sizes of a sweep. With d the correction of the exit wave, each frame makes the updates

        object += object_step conj(probe) d / ((1 - alpha) |probe|^2 + alpha max |probe|^2)
        probe  += probe_step conj(object) d / max |object|^2

    With alpha = 1 this is ePIE (Maiden and Rodenburg, Ultramicroscopy 109, 1256, 2009), and with a smaller alpha the
    object's update is that of rPIE (Maiden, Johnson and Li, Optica 4, 736, 2017).
    """

    object_step: float
    probe_step: float
    alpha: float


class Algorithm(Enum):
    """How the correction at the detector is found. `dpty.maths.projections` has the formulas."""

    GRADIENT = "gradient steps"  # minus the gradient of the noise model's loss, with no state
    DOUGLAS_RACHFORD = "Douglas-Rachford splitting"  # with the noise model's proximal map
    RAAR = "RAAR"
    REPROJECT = "reprojection"  # state - field: fits the model to the unchanged state, after the operator has changed
    LIKELIHOOD = "maximum likelihood"  # the same for all parameters at once, by `Backend.gradient`
    TANGENT = "the spectral gap"  # the step linearised about the state


class DetectorStep(NamedTuple):
    algorithm: Algorithm = Algorithm.GRADIENT
    relaxation: float = 0.0  # rho of Douglas-Rachford splitting, or beta of RAAR


GRADIENT_STEP = DetectorStep()


class Fit(NamedTuple):
    """How each visited frame compared with its model, over its usable pixels, in the order of the visits."""

    misfit: np.ndarray  # (visit,) sum of squared differences of the amplitudes, whatever the noise model
    # (visit, 3) sum of the intensity times 1, ky and kx, in cycles per pixel. The last two have a meaning only where
    # the geometry measures angles.
    measured: np.ndarray
    modelled: np.ndarray
    # (visit, 2) derivative of the loss by the position; only with `locate`, for frames that are placed with shifts
    position_gradient: np.ndarray | None = None
    # (ky, kx) sum over the visits of measured / modelled amplitude; only if the model has a background
    amplitude_ratio: np.ndarray | None = None


class Swept(NamedTuple):
    """The outcome of `sweep`."""

    parameters: Parameters
    fit: Fit


class BackProjection(NamedTuple):
    """The outcome of `back_project`: weighted sums over the visited frames.

    Each preconditioner is the diagonal of A^H A, for the map A from that parameter to the fields at the detector.
    """

    object: np.ndarray  # the object's correction: conj(probe) d
    object_preconditioner: np.ndarray  # the illumination |probe|^2, shaped like the object
    probe: np.ndarray  # (mode, y, x) the probe's correction: conj(object) d; zero unless asked for
    probe_preconditioner: np.ndarray  # (y, x) flux |object|^2; zero unless asked for
    fit: Fit
    state: Array | None  # (frame, ...) the algorithm's new state at the detector, in the backend's own layout


class Gradient(NamedTuple):
    """The outcome of `gradient`."""

    # For each parameter of the model, minus the derivative of the loss by its conjugate, or minus half that by a real
    # one. The position offsets have one only with `locate`.
    correction: Parameters
    loss: np.ndarray  # (visit,)
    misfit: np.ndarray  # (visit,) see `Fit`


def ceiling_of(is_kept: np.ndarray) -> np.ndarray:
    """Return the array whose minimum with amplitudes leaves them where `is_kept`, and makes them UNUSABLE elsewhere."""
    return np.where(is_kept, np.float32(np.inf), np.float32(UNUSABLE))


class Backend(Protocol):
    """A module with these functions. Waves are complex64."""

    def pack(self, amplitude: np.ndarray, geometry: Geometry) -> np.ndarray:
        """Return float32 amplitudes (frame, ky, kx), UNUSABLE where masked, in the layout that this backend reads."""

    def resident(self, packed: np.ndarray) -> Array:
        """Return packed frames moved to where this backend computes."""

    def sweep(
        self,
        model: ForwardModel,
        frames: Frames,
        parameters: Parameters,
        order: np.ndarray,
        steps: PIESteps,
        *,
        locate: bool = False,
    ) -> Swept:
        """Visit the frames in `order`, and update object and probe after each."""

    def back_project(
        self,
        model: ForwardModel,
        frames: Frames,
        parameters: Parameters,
        order: np.ndarray,
        weight: np.ndarray,
        step: DetectorStep = GRADIENT_STEP,
        state: Array | None = None,
        *,
        for_probe: bool = False,
        locate: bool = False,
    ) -> BackProjection:
        """Sum the corrections of the frames in `order`, each times its `weight`, with all parameters held fixed.

        An algorithm that keeps a state must visit every frame once. A state of None starts from the modelled fields.
        A frame of weight 0 is only compared with the model, which may cost less.
        """

    def gradient(
        self, model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray, *, locate: bool = False
    ) -> Gradient:
        """Return the loss of the frames in `order`, and its gradient by every parameter."""

    def losses(self, model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray) -> np.ndarray:
        """Return the loss (visit,) of each frame in `order`, as `gradient` does. It may cost less."""

    def modelled(self, model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray) -> np.ndarray:
        """Return the intensities (visit, ky, kx) that the model gives for the frames in `order`."""
