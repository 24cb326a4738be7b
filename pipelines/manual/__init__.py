"""What the manual takes from the declarations."""
