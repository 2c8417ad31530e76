"""Mixtures and transforms as values."""
