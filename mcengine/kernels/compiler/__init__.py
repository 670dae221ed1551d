"""Changes to how numba compiles a kernel, which make that quicker and its bits repeatable."""
