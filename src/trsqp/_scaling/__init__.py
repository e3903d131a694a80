"""The scales of the variables. They steer the steps, and a wrong one costs only iterations."""
