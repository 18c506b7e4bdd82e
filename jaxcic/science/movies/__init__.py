"""From a movie of raw frames to a movie of electrons, and to the states of sites in each frame."""
