"""Leland and Toft's rolled-over debt."""
