"""From the areas' outcomes to tables and files."""
