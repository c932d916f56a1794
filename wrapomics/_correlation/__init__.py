"""Product moments of the transformed data, and what is built on them (sections 5.2 and 5.3 of the paper)."""
