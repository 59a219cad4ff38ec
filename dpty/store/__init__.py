"""The Zarr stores, their schemas, and lazy access to large arrays."""
