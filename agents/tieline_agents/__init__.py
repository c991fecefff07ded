"""The area process."""
