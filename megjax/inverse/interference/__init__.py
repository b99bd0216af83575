"""What in a recording is not the brain's."""
