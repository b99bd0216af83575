"""The sources of an evoked response, against the background of the brain."""
