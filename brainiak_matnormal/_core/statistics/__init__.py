"""Plain statistics that belong to no one model."""
