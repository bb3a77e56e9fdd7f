"""The name under which pickles from version 0.1 hold an ensemble's statistics."""

from .statistics import RunningStatistics

Tally = RunningStatistics
