"""Unattended work on a folder of scans. `loop` runs it, and `status` tells how it stands."""
