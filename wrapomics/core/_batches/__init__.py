"""The test for batch effects."""
