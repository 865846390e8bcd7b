"""Narrows a plant's ranges from measurements. Nothing here is a proof."""
