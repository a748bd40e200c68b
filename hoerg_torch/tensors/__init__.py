"""Checks, contractions, constructions and sampling."""
