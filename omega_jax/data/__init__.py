"""Reading data from files. pandas is imported only when something is read."""

from .panels import read_panel

__all__ = ["read_panel"]
