"""What all models share, then one folder a family. A model is simulated by the `sampler.py` beside it."""
