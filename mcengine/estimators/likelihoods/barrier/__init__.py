"""The likelihood with equity as a down-and-out call."""
