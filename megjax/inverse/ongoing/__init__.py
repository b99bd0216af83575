"""Sources that show in the ongoing activity: at given places, or linked to known ones."""
