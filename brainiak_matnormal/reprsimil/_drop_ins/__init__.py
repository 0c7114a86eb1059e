"""The classes and functions of `reprsimil.brsa`, one job a file."""
