"""Taking states through time: one loop, and the checks that a grid of output times adds to it."""
