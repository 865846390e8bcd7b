"""Prints a law in other languages, with what was proved of it."""
