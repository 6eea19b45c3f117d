"""The parts of the step `align`, which moves the members' features before the analysis."""
