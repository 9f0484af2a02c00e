"""Reads format 1, which pickled mest's objects as they then were. Nothing else knows that layout.

It translates them into the records of format 2, so a later rename does not reach it.
"""
