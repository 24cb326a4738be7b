"""The simulation studies, run directly or as a flow, and published in a warehouse."""
