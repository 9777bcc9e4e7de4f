"""Lattices, graphs and their colourings."""
