"""Blocks to Dask graph to zarr store. Knows no finance."""
