"""A primal-dual interior point method that uses the structure of penalized quantile regression."""
