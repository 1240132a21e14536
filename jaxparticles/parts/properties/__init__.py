"""What particles carry beside their motion: properties, and a size that changes."""
