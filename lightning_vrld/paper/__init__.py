"""The paper's three synthetic studies, and the tuning and comparison of methods."""
