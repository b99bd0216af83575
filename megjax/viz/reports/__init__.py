"""The HTML report of each command, and the reports' parts."""
