"""Results as files, tables and MNE objects."""
