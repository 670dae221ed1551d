"""Maximum likelihood from equity under CEV, jumps and a barrier: one search, and a compiled law for each model."""
