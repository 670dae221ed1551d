"""A result as a file for another program: CSV, Excel, Parquet, netCDF or LaTeX."""
