"""The methods for matrix problems, by name."""

from dpty.maths.projections import PROJECTION_METHODS
from dpty.matrix.solvers.base import MatrixSolver
from dpty.matrix.solvers.flow import AmplitudeFlow, StochasticFlow
from dpty.matrix.solvers.kaczmarz import Kaczmarz
from dpty.matrix.solvers.mirror import ExponentiatedGradient, HadamardFlow, MirrorDescent
from dpty.matrix.solvers.sparse import SparseFlow
from dpty.matrix.solvers.splitting import Splitting

METHODS: dict[str, type[MatrixSolver]] = {
    "af": AmplitudeFlow,
    "saf": StochasticFlow,
    "kaczmarz": Kaczmarz,
    **dict.fromkeys(PROJECTION_METHODS, Splitting),
    "swf": SparseFlow,
    "mirror": MirrorDescent,
    "eg": ExponentiatedGradient,
    "hwf": HadamardFlow,
}
