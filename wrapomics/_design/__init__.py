"""The design of a study: what the columns of its sheet hold, and regression on them."""
