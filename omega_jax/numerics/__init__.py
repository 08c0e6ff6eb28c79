"""General numerical tools. Nothing here knows about insurance."""
