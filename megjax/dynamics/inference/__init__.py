"""How sure a link is: its test, its interval, and its differences between conditions and people."""
