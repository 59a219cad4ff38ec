"""Reruns the papers' experiments, prints their figures and draws them into benchmarks/out."""

import argparse
from importlib import import_module
from pathlib import Path

GROUPS = ("scans", "frog", "matrix")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="fewer trials and smaller sizes")
    arguments = parser.parse_args()
    out = Path(__file__).parent / "out"
    out.mkdir(exist_ok=True)
    for group in arguments.groups or GROUPS:
        import_module(f"experiments.{group}").run(out, arguments.quick)
