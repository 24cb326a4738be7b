"""The numerics of discrete-time hazard models: a binary outcome for each period."""
