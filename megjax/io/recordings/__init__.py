"""From any container to one `Recording`."""
