"""dpty's default method, from a store."""

import dpty


def solve(race):
    for near_field in (False, True):  # loads the libraries and the compiled code
        dpty.reconstruct(dpty.simulate_scan(side=5, size=32, near_field=near_field), threads=1)
    scan = dpty.open(race.folder / "scan.zarr")
    race.begin()
    for epoch in dpty.iterate(scan, threads=1):
        race.report(lambda epoch=epoch: epoch.result().object)
