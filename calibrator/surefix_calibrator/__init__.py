"""All that reads people's files or learns from them: tables, surveys, set-up, models and the study.

It has no public names of its own.
"""
