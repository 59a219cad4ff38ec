"""What the `likelihood` solver keeps from round to round, and how it tells from that when to stop."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from dpty.maths.quasi_newton import Combination, LineSearch, Memory, Products, Vector
from dpty.ptycho.model.parameters import SharedParameters, TileParameters
from dpty.ptycho.solvers.base import (
    SharedState,
    TileState,
)
from dpty.ptycho.solvers.calibration import Calibration, TileCalibration
from dpty.ptycho.solvers.nodes import Blocks
from dpty.ptycho.solvers.smooth_unknowns import SmoothUnknown
from dpty.ptycho.solvers.unknowns import TileUnknown

# The run has converged when an epoch takes less than this share of the image's contrast off the image's error. At three
# times this, low-dose scans stop 10% short of their best image. A third of it doubles the epochs for no visible gain.
IMAGE_TOLERANCE = 0.001
# Where the model cannot fit the frames, the object's dim rim goes on bending to that misfit for hundreds of epochs,
# long after the image is right. A run whose last epochs take less than this share off the misfit does nothing else.
MISFIT_TOLERANCE = 0.005
LEAST_SIGNAL = 1.5  # times the noise. A fainter image is right only in its coarse shapes, and those converge early
GAIN_EPOCHS = 3  # over which that gain is averaged, since one epoch may gain nothing when its step is refused
# The curvatures change while the object gains detail, and while the probe's variation grows from nothing. Calibrating
# more often would gain nothing, and each time the descent forgets its direction.
FLAT_EPOCHS = 6
FIRST_RECALIBRATION = 10
RECALIBRATION_EVERY = 50


class Round(Enum):
    CALIBRATE = "calibrate"
    EVALUATE = "evaluate"
    TURN = "turn"


@dataclass(frozen=True, eq=False)
class LikelihoodState(SharedState):
    """`parameters` are those of the last step that stood. The memory holds the shared unknowns, then the smooth."""

    smooth: tuple[SmoothUnknown, ...]
    coming: Round = Round.CALIBRATE
    ended: Round | None = None
    calibration: Calibration | None = None
    divisions: int = 0  # of a pixel, to which positions are rounded until the next calibration; 0 keeps them exact
    memory: Memory | None = None
    search: LineSearch | None = None  # None until the first direction after a calibration
    weights: Combination | None = None  # of the direction that the last TURN chose
    trial: SharedParameters | None = None  # this and the next are where the coming epoch evaluates
    trial_fields: tuple[np.ndarray, ...] = ()  # of the smooth unknowns, on their grids
    accepted: bool = False  # the last trial step
    losses: tuple[float, ...] = ()  # after each epoch, with the prior's penalty
    settled_epochs: int = 0  # in a row, in which the smooth unknowns have hardly moved
    unevenness: float = 0.0  # the standard deviation of the frames' losses over their mean

    @property
    def variance(self) -> float:
        """The loss of a pixel that can tell something. Noise alone makes it a quarter of the detector's gain."""
        assert self.calibration is not None
        return self.losses[-1] / self.calibration.informative


@dataclass(frozen=True, eq=False)
class LikelihoodTileState(TileState):
    unknowns: tuple[TileUnknown, ...] = ()
    ownership: np.ndarray | None = None  # (y, x) one over the number of tiles that hold a pixel; None for a lone tile
    prior_ownership: np.ndarray | None = None  # see `inner_ownership`
    memory: Memory | None = None
    # Between `step` and `absorb`: the tile's own light, or the trial parameters with the tile's own downhill vector.
    light: np.ndarray | None = None
    trial: tuple[TileParameters, Vector] | None = None


class Evaluation(NamedTuple):
    frames: int
    loss: float  # of the frames
    penalty: float  # of the prior
    squared_losses: float  # of the frames
    misfit: float
    power: float
    downhill: Vector  # of the shared unknowns
    smooth: Blocks  # the correction of each smooth unknown


Summary = TileCalibration | Evaluation | Products


def image_has_converged(
    shared: LikelihoodState, flat_start: bool, all_unknowns: int, has_prior: bool, noise_variance: float
) -> bool:
    """Return whether the last epochs have improved the image by less than IMAGE_TOLERANCE each.

    Noise of the variance v leaves an error e = sqrt(p v / S) in an image of p unknowns, as a share of its contrast,
    where S is the loss of a blank image. A loss that exceeds its minimum by L raises that by L / (2 sqrt(p v S)).
    What the model cannot fit counts as noise here, since it limits the image in the same way.

    Beside those of the image there are more unknowns, in the probe and in the object's unlit rim. If `all_unknowns`
    together can follow more noise than sqrt(p v S), a gain that is small against that tells nothing of the image.
    Nor does one that is small against the misfit beyond `noise_variance`, which is the `variance` of noise alone.
    """
    calibration, losses = shared.calibration, shared.losses
    # A long run is an ill-conditioned one, which has many small gains still to come. So its last fifth must have gained
    # as little as the last few epochs of a short run. But frames that need a prior have only noise to give there.
    epochs = GAIN_EPOCHS if has_prior else max(GAIN_EPOCHS, len(losses) // 5)
    # A flat object's calibration is a guess, so only the epochs after the next one count.
    first = FLAT_EPOCHS if flat_start else 0
    if calibration is None or len(losses) <= first + epochs + 1 or shared.settled_epochs < GAIN_EPOCHS:
        return False
    gain = losses[-1 - epochs] - losses[-1]
    variance = max(shared.variance, 0)
    if gain < MISFIT_TOLERANCE * (variance - noise_variance) * calibration.informative:
        return True
    noise = calibration.object_unknowns * variance
    signal = max(calibration.signal, LEAST_SIGNAL * noise)
    scale = math.sqrt(noise * signal)
    if has_prior:
        scale = max(scale, all_unknowns * variance)
    return gain / GAIN_EPOCHS < IMAGE_TOLERANCE * 2 * scale
