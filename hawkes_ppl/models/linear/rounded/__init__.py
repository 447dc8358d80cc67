"""Times that are known only to an interval, and tables of counts."""
