"""Writing the folders from which the parties run on hosts of their own. Internal."""
