"""Where the head and the sensors are: coils, poses, coregistration and calibration."""
