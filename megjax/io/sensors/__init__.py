"""Sensors and electrodes, with their calibration and the head positions under them."""
