"""The side of `--track` and `rollgrid track` that runs in Python.

The binary carries these modules within it, so they need neither this package nor each other. `serve` runs one of the
others. Each of those has a class `Tracker`, whose `send` takes a trial as `src/tracking/trial.rs` describes it.
"""
