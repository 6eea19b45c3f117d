"""The LETKF: a solve in ensemble space at each node, from the observations within a radius."""
