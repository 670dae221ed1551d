"""Constant elasticity of variance."""
