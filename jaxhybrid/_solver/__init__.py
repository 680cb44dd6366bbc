"""The algorithm, as a pure transition from one state to the next. It never calls the objective."""
