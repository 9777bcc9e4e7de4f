"""Overlaps, and averages over disorder."""
