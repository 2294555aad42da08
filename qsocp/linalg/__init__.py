"""The linear algebra that the interior point method, ADMM and the polish share."""
