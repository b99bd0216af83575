"""When the stimuli and the good samples are."""
