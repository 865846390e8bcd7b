"""Runs a law against a plant, sample by sample."""
