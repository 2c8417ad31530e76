"""Influence diagrams: expressions, the model, its reduction, inference and analysis."""
