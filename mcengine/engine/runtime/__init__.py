"""Where blocks run: threads, Dask workers, job queues, and the profiles that choose among them."""
