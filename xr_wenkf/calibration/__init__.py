"""The parts of the step `calibrate`. docs/calibration.md gives the method and its reasons."""
