"""The response to the stimuli, and the fluctuations around it."""
