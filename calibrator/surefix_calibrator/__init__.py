"""Holds all the code that reads people's files or learns from them: tables, surveys, set-up, models, the study.

It has no public names of its own.
"""
