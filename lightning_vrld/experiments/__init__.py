"""The paper's three synthetic studies, on the estimators and the loop that imaging uses."""
