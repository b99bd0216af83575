"""What several commands share: reading a recording in blocks, the links, labels and outputs."""
