"""What an array can measure, and where its sensors and shielding coils should be."""
