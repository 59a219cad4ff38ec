"""Each package imports only from the layers below its own."""

import ast
from pathlib import Path

import dpty

LAYERS = [
    {"errors", "version"},
    {"units", "spreadsheets"},
    {"settings"},
    {"maths"},
    {"kernels"},
    {"store"},
    {"formats"},
    {"engine"},
    {"ptycho", "frog", "matrix"},
    {"plots"},
    {"api", "metrics", "operators"},
    {"reports"},
    {"batch"},
    {"cli"},
]
# The problems take arrays and give arrays.
NOT_IN_PROBLEMS = {"dask", "distributed", "xarray", "zarr", "h5py", "matplotlib", "dpty.store", "dpty.formats"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_imports_point_downwards():
    root, height = Path(dpty.__file__).parent, {name: n for n, layer in enumerate(LAYERS) for name in layer}
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for name in imports(path) if own in height or not own.startswith("__") else ():
            other = name.split(".")[1] if name.startswith("dpty.") else own
            assert other == own or height[other] < height[own] or own == "metrics", f"{path} imports {name}"
            if own in ("ptycho", "frog", "matrix"):
                assert not any(name.startswith(banned) for banned in NOT_IN_PROBLEMS), f"{path} imports {name}"
