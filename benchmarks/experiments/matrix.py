"""The experiments on general and sparse phase retrieval. Each part also runs alone: papers.py matrix_swf."""

from experiments import matrix_dense, matrix_mirror, matrix_swf


def run(out, quick):
    for part in (matrix_dense, matrix_swf, matrix_mirror):
        part.run(out, quick)
