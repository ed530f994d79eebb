"""Judging a final model: how wrong it may be, and whether the records support it."""

from jaxvel.solvers.verdict.judgement import judge

__all__ = ["judge"]
