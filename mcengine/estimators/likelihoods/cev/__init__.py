"""The likelihood under CEV."""
