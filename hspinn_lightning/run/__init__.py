"""The state of a run, what it asks of a stage, and what it stores. Knows no stage by name."""
