"""What `import sojourn` offers: fits that print and plot themselves, from a frame or from a warehouse."""
